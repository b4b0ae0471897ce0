//! The kernel's queues lose packets, and nobody is to blame.

use netns_lab::mesh::Node;

use crate::support::*;

const PORT: u16 = 9000;

/// The flow has a short queue of its own, as fq_codel would give it, and echoes pass it by.
#[test]
fn relay_whose_queue_drops_one_flow_is_not_blacklisted() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).line().build()?;
    let daemons = start_all(&mesh, "")?;
    let flow = Flow::new(0, 2).port(PORT).rate(150.0).count(150 * 120).start(&mesh)?;
    await_deliveries(&flow, 50);

    let script = format!(
        "qdisc add dev wlan0 root handle 1: htb
         class add dev wlan0 parent 1: classid 1:1 htb rate 400kbit quantum 1514
         qdisc add dev wlan0 parent 1:1 pfifo limit 2
         filter add dev wlan0 parent 1: protocol ip u32 match ip dport {PORT} 0xffff flowid 1:1\n"
    );
    mesh.node(1).feed("tc -batch -", &script)?;

    let why = format!("why {}", mesh.address(1));
    eventually("the relay looks guilty", || daemons[0].text(&why).contains("watchdog"));
    let goal = flow.so_far().delivered() + 700;
    eventually("the flow has outlasted a trial", || {
        daemons[0].assert_accuses_nobody();
        flow.so_far().delivered() >= goal
    });
    Ok(())
}

/// The relay's kernel holds the packets while it asks for its next hop's MAC, so none is seen to
/// leave. Returns the relay.
fn lose_next_hop_before_arp(relay_settings: &str) -> Result<Daemon> {
    let mesh = Mesh::builder(6).links(&[(0, 1), (1, 2), (1, 3), (0, 4), (4, 5)]).build()?;
    let start =
        |node: &Node| Daemon::start(node, if node.index() == 1 { relay_settings } else { "" });
    let mut daemons = mesh.nodes().iter().map(start).collect::<Result<Vec<_>>>()?;
    // The watchdog judges only once it has overheard something.
    ping(mesh.node(0), mesh.address(3), "")?;
    daemons[0].text(&format!("discover {}", mesh.address(2)));
    mesh.air().cut(1, 2)?;
    mesh.air().link(5, 2)?;
    mesh.node(1).run(&format!("ip neigh flush to {}", mesh.address(2)))?;

    let flow = steady_flow(&mesh, 0, 2)?;
    // Longer than the kernel goes on asking.
    await_deliveries(&flow, 150);
    daemons[0].assert_accuses_nobody();
    Ok(daemons.swap_remove(1))
}

#[test]
fn relay_whose_next_hop_answers_no_arp_loses_the_link_and_is_not_blacklisted() -> Result<()> {
    needs_namespaces!();
    assert!(lose_next_hop_before_arp("")?.count("/events/link_lost") > 0);
    Ok(())
}

#[test]
fn relay_that_neither_notices_nor_explains_its_wait_for_arp_is_not_blacklisted() -> Result<()> {
    needs_namespaces!();
    lose_next_hop_before_arp("aodv.link_check_timeout = '4s'\ndefense.enabled = []").map(drop)
}

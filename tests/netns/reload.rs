//! A new config takes effect while traffic flows.

use serde_json::json;

use crate::support::*;

#[test]
fn a_bad_file_is_refused_and_the_old_config_keeps_running() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).line().build()?;
    let mut daemons = start_all(&mesh, "")?;
    let flow = steady_flow(&mesh, 0, 2)?;
    let relay = &mut daemons[1];
    let defenses = relay.json("status")["defenses"].clone();

    relay.home.configure("[defense]\nenabled = []\n[aodv]\nhelo_interval = '1s'")?;
    let output = relay.try_ask("reload");
    let message = String::from_utf8(output.stderr)?;
    assert!(
        !output.status.success() && message.contains("aodvd.toml:7: unknown key `helo_interval`"),
        "{message}"
    );
    relay.process.signal(Signal::SIGHUP)?;
    eventually("the log tells of both refusals", || {
        relay.home.log().matches("helo_interval").count() == 2
    });

    relay.home.configure("control_group = 'no-such-group'\n[defense]\nenabled = []")?;
    assert!(!relay.try_ask("reload").status.success());

    await_deliveries(&flow, 25);
    assert_eq!(relay.json("status")["defenses"], defenses);
    assert_eq!(flow.stop().lost(), 0);
    Ok(())
}

#[test]
fn a_good_file_applies_live_and_names_what_needs_a_restart() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(4).links(&[(0, 1), (1, 2)]).build()?;
    let second =
        mesh.second_medium(&[(1, "10.77.0.102/24".parse()?), (3, "10.77.0.104/24".parse()?)])?;
    second.link(1, 3)?;
    let _newcomer = Daemon::start(mesh.node(3), "interfaces = ['wlan1']")?;
    let mut daemons =
        (0..3).map(|node| Daemon::start(mesh.node(node), "")).collect::<Result<Vec<_>>>()?;
    let flow = steady_flow(&mesh, 0, 2)?;
    let relay = &mut daemons[1];

    let elsewhere = relay.home.path("elsewhere");
    relay.home.configure(&format!(
        "interfaces = ['wlan1', 'wlan0']\nsubnets = ['10.88.0.0/24']\nlog_level = 'debug'\nstate_dir = {elsewhere:?}\n\
         [aodv]\nhello_interval = '500ms'\n[defense]\nenabled = ['peak']"
    ))?;
    assert_eq!(relay.json("reload")["needs_restart"], json!(["state_dir"]));

    assert_eq!(relay.json("status")["defenses"], json!(["peak"]));
    assert!(own_routes(mesh.node(1)).contains("10.88.0.0/24 dev aodv0"));
    ping(mesh.node(0), "10.77.0.104".parse()?, "")?;
    assert!(relay.home.log().contains("DEBUG"));

    relay.home.configure("")?;
    relay.process.signal(Signal::SIGHUP)?;
    eventually("the second interface is given back", || {
        sysctl(mesh.node(1), "ipv4/conf/wlan1/forwarding") == "0"
    });
    await_deliveries(&flow, 25);
    assert!(!own_routes(mesh.node(1)).contains("wlan1"));
    assert!(!elsewhere.exists());
    assert_eq!(flow.stop().lost(), 0);
    Ok(())
}

//! What other programs read: Prometheus metrics and NetJSON.

use serde_json::json;

use crate::support::*;

#[test]
fn metrics_pass_promtool_and_agree_with_stats() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).line().build()?;
    let daemons = start_all(&mesh, "")?;
    let _flow = steady_flow(&mesh, 0, 2)?;
    daemons[0].text("blacklist add 10.77.0.66");

    let caught = daemons[0].count("/kernel/packets_caught");
    let metrics = daemons[0].text("metrics");

    mesh.node(0).feed("promtool check metrics", &metrics)?;
    let expected = [
        &format!("aodvd_kernel_packets_caught_total {caught}"),
        "aodvd_routes 2",
        "aodvd_blacklisted_nodes 1",
        "aodvd_interface_up{name=\"wlan0\"} 1",
        "aodvd_packets_dropped_total{reason=\"truncated\"} 0",
    ];
    for line in expected {
        assert!(metrics.lines().any(|other| other == line), "no {line} in {metrics}");
    }
    assert_eq!(daemons[0].json("metrics")["dropped"]["truncated"], 0);
    Ok(())
}

#[test]
fn netjson_has_the_members_that_its_schemas_require() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).line().build()?;
    let daemons = start_all(&mesh, "")?;
    let _flow = steady_flow(&mesh, 0, 2)?;

    let (graph, table) = (daemons[1].json("netjson"), daemons[0].json("netjson --routes"));

    for (document, kind) in [(&graph, "NetworkGraph"), (&table, "NetworkRoutes")] {
        assert_eq!(document["type"], kind);
        assert!(
            ["protocol", "version", "metric", "router_id"]
                .iter()
                .all(|key| document[key].is_string())
        );
    }
    assert_eq!(
        graph["nodes"],
        json!([{ "id": "10.77.0.2" }, { "id": "10.77.0.1" }, { "id": "10.77.0.3" }])
    );
    let link = &graph["links"][1];
    assert_eq!(
        json!([link["source"], link["target"], link["cost"]]),
        json!(["10.77.0.2", "10.77.0.3", 1])
    );
    assert_eq!(
        table["routes"][1],
        json!({ "destination": "10.77.0.3/32", "next": "10.77.0.2", "device": "wlan0", "cost": 2 })
    );
    Ok(())
}

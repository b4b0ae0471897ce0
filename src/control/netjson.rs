//! The node's view of the mesh as NetJSON (netjson.org), which map and monitoring tools read.

use std::path::Path;

use serde_json::{Value, from_value, json};

use super::{ClientError, Neighbor, Request, Status, ask};
use crate::node::report::Route;

pub(super) fn fetch(socket: &Path, wants_routes: bool) -> Result<Value, ClientError> {
    let status = from_value(ask(socket, &Request::Status)?)?;
    Ok(match wants_routes {
        true => routes(&status, &from_value::<Vec<_>>(ask(socket, &Request::Routes)?)?),
        false => graph(&status, &from_value::<Vec<_>>(ask(socket, &Request::Neighbors)?)?),
    })
}

/// A `NetworkGraph` of this node and its neighbors. AODV knows no link beyond those.
fn graph(status: &Status, neighbors: &[Neighbor]) -> Value {
    let Some(own) = status.node.address else {
        return document("NetworkGraph", status, json!({ "nodes": [], "links": [] }));
    };
    // A neighbor that is heard on two interfaces is still one node and one link.
    let mut neighbors: Vec<&Neighbor> = neighbors.iter().collect();
    neighbors.sort_by_key(|neighbor| neighbor.node.address);
    neighbors.dedup_by_key(|neighbor| neighbor.node.address);

    let addresses =
        std::iter::once(own).chain(neighbors.iter().map(|neighbor| neighbor.node.address));
    let nodes: Value = addresses.map(|address| json!({ "id": address })).collect();
    let links = neighbors.iter().map(|Neighbor { node, signal_dbm }| {
        let properties =
            json!({ "link": node.link, "interface": node.interface, "signal_dbm": signal_dbm });
        json!({ "source": own, "target": node.address, "cost": 1, "properties": properties })
    });
    document("NetworkGraph", status, json!({ "nodes": nodes, "links": links.collect::<Value>() }))
}

/// The valid routes as `NetworkRoutes`.
fn routes(status: &Status, routes: &[Route]) -> Value {
    let routes = routes.iter().filter(|route| route.valid).map(|route| {
        json!({
            "destination": format!("{}/{}", route.destination, route.prefix_length),
            "next": route.next_hop,
            "device": route.interface.as_deref().unwrap_or_default(),
            "cost": route.hops,
        })
    });
    document("NetworkRoutes", status, json!({ "routes": routes.collect::<Value>() }))
}

fn document(kind: &str, status: &Status, mut members: Value) -> Value {
    members["type"] = kind.into();
    members["protocol"] = "aodv".into();
    members["version"] = status.version.as_str().into();
    members["metric"] = "hop_count".into();
    if let Some(address) = status.node.address {
        members["router_id"] = json!(address);
    }
    members
}

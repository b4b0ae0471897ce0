//! Certificates for more than an address: seeds, routers, and nodes that lease their addresses.

use std::net::Ipv4Addr;

use aodvd::backbone::view::View;
use aodvd::routing::GatewayRole;
use aodvd::trust::keys::{Application, Keys};
use aodvd::wire::keyed::Certificate;

use super::{Network, address, authority, node_at};

impl Network {
    /// Restarts the node with a seed's certificate.
    pub fn make_seed(&mut self, node: usize) {
        self.reissue(
            node,
            &Application { address: Some(address(node)), is_seed: true, ..Application::default() },
        );
    }

    /// Restarts the node with `address = "auto"`.
    pub fn make_tenant(&mut self, node: usize) {
        self.stations[node].leases = true;
        self.reissue(node, &Application { name: format!("node-{node}"), ..Application::default() });
    }

    /// In a keyed mesh, restarts the node with a certificate for its gateway role and its subnets.
    pub fn certify_router(&mut self, node: usize) {
        let station = &self.stations[node];
        let application = Application {
            address: Some(address(node)),
            is_gateway: station.local.gateway == GatewayRole::Gateway,
            subnets: station.local.advertised.clone(),
            ..Application::default()
        };
        if station.settings.keys.is_some() {
            self.reissue(node, &application);
        }
    }

    fn reissue(&mut self, node: usize, application: &Application) {
        let mut secret = [0; 32];
        secret[0] = node as u8;
        self.stations[node].settings.keys =
            Some(Keys::new(authority().issue(application, &secret)));
        self.restart_with(node, |_| {});
    }

    /// Unspecified until a tenant has its lease. A node that is off keeps its last.
    pub fn address_of(&self, node: usize) -> Ipv4Addr {
        self.stations.get(node).map_or(address(node), |station| station.local.address)
    }

    pub(super) fn holder_of(&self, address: Ipv4Addr) -> usize {
        let mut stations = self.stations.iter();
        let tenant =
            stations.position(|station| station.leases && station.local.address == address);
        tenant.unwrap_or(node_at(address))
    }

    pub fn keys(&self, node: usize) -> Keys {
        self.stations[node].settings.keys.clone().expect("the mesh is keyed")
    }

    pub fn certificate(&self, node: usize) -> Certificate {
        self.keys(node).identity.certificate().clone()
    }

    pub fn backbone(&mut self, node: usize) -> View {
        self.describe(node).backbone.expect("the backbone is on")
    }
}

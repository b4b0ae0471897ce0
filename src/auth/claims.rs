//! A neighbor may claim to be the router only of subnets that its certificate holds.

use crate::routing::Received;
use crate::trust::keys::Keyring;
use crate::wire::extension::SubnetRouter;

/// Removes the other claims, each of which would make the true router stand down.
pub(super) fn keep_certified(keyring: &Keyring, received: &mut Received) {
    let extensions = &mut received.message.extensions;
    let Some(mut claim) = extensions.take::<SubnetRouter>() else { return };
    let certificate = keyring.neighbor_certificate(received.sender.address);
    claim.subnets.retain(|subnet| match (&certificate, subnet.to_network()) {
        (Some(certificate), Some(subnet)) => certificate.body.has_subnet(subnet),
        _ => keyring.accepts_open(),
    });
    extensions.set(&claim);
}

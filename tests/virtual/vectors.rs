//! The test vectors of docs/protocol.md, which pin the wire format of keyed mode.

use aodvd::trust::keys::{self, AUTH_TRAILER, Application, Authority, Keyring, Keys, SignedRoute};
use aodvd::wire::codec::Field;
use aodvd::wire::keyed::{AuthTrailer, PseudoHeader};
use aodvd::wire::{Body, Message, Reply, SequenceNumber};

use crate::network::{address, secs};

/// The hexadecimal lines under `name:` in the manual.
fn documented(name: &str) -> String {
    let lines = include_str!("../../docs/protocol.md").lines();
    let after = lines.skip_while(|line| *line != format!("{name}:")).skip(1);
    after.map_while(|line| line.strip_prefix("  ")).collect()
}

#[test]
fn manuals_vectors_are_what_the_code_makes() {
    let authority = Authority::new(&[1; 32]);
    let keyring = |node, secret| {
        let application = Application { address: Some(address(node)), ..Application::default() };
        Keyring::new(Keys::new(authority.issue(&application, &[secret; 32])), &[])
    };
    let (a, b) = (keyring(0, 2), keyring(1, 3));
    let key_of_b = a.check_certificate(b.certificate()).unwrap().key;

    let route = SignedRoute { network: address(0).into(), sequence: SequenceNumber(7) };
    let reply = Reply::from_destination(address(0), route.sequence, address(1), secs(6));
    let message = Message::new(Body::Reply(reply)).with(&a.sign_route(route, [0; 16]).unwrap());
    let pseudo_header = PseudoHeader { sender: address(0), recipient: address(1), ttl: 255 };
    let bytes = keys::authenticated_bytes(&pseudo_header, 5, 6, &message);
    let seal = AuthTrailer {
        epoch: 5,
        timestamp: 6,
        tag: keys::tag(&[4; 32], &bytes),
        signature: a.sign_bytes(AUTH_TRAILER, &bytes),
    };

    for (name, bytes) in [
        ("certificate of A", a.certificate().to_bytes()),
        ("pair key of A and B", a.pair_key(&key_of_b).unwrap().to_vec()),
        ("sealed RREP from A to B", message.with(&seal).to_bytes()),
        ("revocation of B", authority.revoke(&b.certificate().body).to_bytes()),
    ] {
        assert_eq!(hex::encode(bytes), documented(name), "{name}");
    }
}

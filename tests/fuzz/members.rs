//! The keys of a small mesh. The fuzzer cannot guess a signature, so its script has them sign.

use std::sync::LazyLock;
use std::time::Duration;

use aodvd::trust::keys::{Application, Authority, Keyring, Keys};
use aodvd::wire::Message;
use aodvd::wire::keyed::{PublicKey, Revocation};
use aodvd::wire::statement::{Gossip, Statement, Text, Topic};

static AUTHORITY: LazyLock<Authority> = LazyLock::new(|| Authority::new(&[1; 32]));

/// Members 1 and 2 are seeds, 3 to 5 have their addresses, and the others lease one.
static MEMBERS: LazyLock<[Keys; 8]> = LazyLock::new(|| {
    [0, 1, 2, 3, 4, 5, 6, 7].map(|host| {
        let application = Application {
            address: (1..=5).contains(&host).then(|| [10, 77, 0, host].into()),
            is_seed: (1..=2).contains(&host),
            ..Application::default()
        };
        Keys::new(AUTHORITY.issue(&application, &[host + 1; 32]))
    })
});

pub fn keys(member: u8) -> &'static Keys {
    &MEMBERS[usize::from(member % 8)]
}

pub fn key(member: u8) -> PublicKey {
    keys(member).identity.certificate().body.key
}

pub fn revocation(member: u8) -> Revocation {
    AUTHORITY.revoke(&keys(member).identity.certificate().body)
}

pub fn statement<T: Topic>(author: u8, text: Text<T>) -> Statement<T> {
    let credential = Keyring::new(keys(author).clone(), &[]).sign(T::PURPOSE, &text);
    Statement { text, credential }
}

pub fn gossip<T: Topic>(statement: Statement<T>) -> Message {
    let is_news = statement.text.serial % 2 == 1;
    Message::private(&Gossip { is_news, left: Duration::from_secs(3600), statement })
}

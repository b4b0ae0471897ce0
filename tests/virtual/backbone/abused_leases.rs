//! Leasing beside a dishonest head, a full disk and an outsider.

use std::net::Ipv4Addr;

use aodvd::node::Input;
use aodvd::trust::keys::Keyring;
use aodvd::wire::Message;
use aodvd::wire::codec::Field;
use aodvd::wire::keyed::PublicKey;
use aodvd::wire::lease::{Lease, LeaseRecord};
use aodvd::wire::statement::{Gossip, Statement, Text, Topic};

use super::*;

const SEED: usize = 0;
const HEAD: usize = 1;
const VICE: usize = 2;
const FIRST_TENANT: usize = 4;

/// Four static nodes in a line, and tenants beside the seed and the head. Only the first tenant is
/// on, so that head and vice have their blocks.
fn cluster(tenants: usize, settings: &str) -> Network {
    let mut network = Network::new(FIRST_TENANT + tenants, &backbone_only(settings), 1);
    (0..3).for_each(|node| network.link(node, node + 1, Link::default()));
    network.make_seed(SEED);
    for tenant in FIRST_TENANT..network.size() {
        network.make_tenant(tenant);
        network.crash(tenant);
        [SEED, HEAD].into_iter().for_each(|node| network.link(node, tenant, Link::default()));
    }
    network.flow(SEED, 3, 10, 200);
    until(&mut network, secs(20), "a vice", |network| holders(network, Role::Vice) == [VICE]);
    join(&mut network, FIRST_TENANT);
    network.run(secs(2));
    network
}

#[track_caller]
fn join(network: &mut Network, tenant: usize) -> Ipv4Addr {
    network.start(tenant);
    until(network, secs(30), "a lease", |network| !network.address_of(tenant).is_unspecified());
    network.address_of(tenant)
}

fn block_of_head(network: &Network) -> Vec<Ipv4Addr> {
    let records = network.sent.iter().filter_map(|sent| sent.message.open()?.ok());
    let blocks = records.filter_map(|gossip: Gossip<LeaseRecord>| match gossip.statement.text {
        Text { says: LeaseRecord::Block(block), serial, .. } if block.holder == address(HEAD) => {
            Some((serial, block.addresses))
        }
        _ => None,
    });
    blocks.max().expect("a block").1
}

fn news(keyring: &Keyring, text: Text<LeaseRecord>) -> Gossip<LeaseRecord> {
    let (left, credential) = (text.lifetime, keyring.sign(LeaseRecord::PURPOSE, &text));
    Gossip { is_news: true, left, statement: Statement { text, credential } }
}

/// Behind its daemon's back.
fn head_leases(network: &mut Network, address: Ipv4Addr, key: PublicKey) {
    let serial = 1000 + network.sent.len() as u32;
    let says = LeaseRecord::Lease(Lease { address, key });
    let text = Text { serial, lifetime: Duration::ZERO, says };
    let message = Message::private(&news(&Keyring::new(keys_for(HEAD), &[]), text));
    let hearers = (0..network.size()).filter(|node| ![HEAD, 3].contains(node));
    hearers.for_each(|node| network.inject(HEAD, node, 1, &message));
    network.run(ms(100));
}

fn lease_block_to_made_up_keys(network: &mut Network) {
    for address in block_of_head(network) {
        if address != network.address_of(FIRST_TENANT) {
            head_leases(network, address, [address.octets()[3]; 32]);
        }
    }
    network.run(secs(3));
}

#[test]
fn head_that_leases_to_made_up_keys_gets_no_more_addresses() {
    let mut network = cluster(2, "");
    let block = block_of_head(&network).len();
    (0..10).for_each(|_| lease_block_to_made_up_keys(&mut network));
    let leases = network.backbone(SEED).leases;
    assert!(leases <= 1 + block, "{leases} leases from a block of {block}");
    join(&mut network, FIRST_TENANT + 1);
}

#[test]
fn seed_that_runs_out_reclaims_what_a_former_head_and_vice_held() {
    let mut network = cluster(8, "backbone.pool_size = 8\nbackbone.appointment_time = '20s'");
    lease_block_to_made_up_keys(&mut network);
    [HEAD, VICE].into_iter().for_each(|node| network.crash(node));
    let tenants = FIRST_TENANT..network.size();
    tenants.clone().skip(1).for_each(|tenant| network.start(tenant));
    let hosts = |network: &Network| {
        let mut hosts: Vec<_> =
            tenants.clone().map(|node| network.address_of(node).octets()[3]).collect();
        hosts.sort_unstable();
        hosts
    };
    network.run(secs(60));
    assert_eq!(hosts(&network)[0], 0, "either may still be leasing beyond a partition");
    until(&mut network, secs(300), "the whole pool in use", |network| {
        hosts(network) == Vec::from_iter(8..16)
    });
}

#[test]
fn head_cannot_renumber_a_tenant_whether_or_not_the_seed_is_there() {
    for is_seed_away in [false, true] {
        let mut network = cluster(5, "");
        if is_seed_away {
            network.crash(SEED);
        }
        let tenants = FIRST_TENANT + 1..network.size();
        let leased: Vec<_> = tenants.clone().map(|tenant| join(&mut network, tenant)).collect();
        network.run(secs(3));
        let highest = *leased.iter().max().unwrap();
        let victim = tenants.clone().find(|node| network.address_of(*node) == highest).unwrap();
        let mut unused = block_of_head(&network);
        unused.retain(|address| (0..network.size()).all(|n| network.address_of(n) != *address));
        let lower = unused.into_iter().min().filter(|lower| *lower < highest).unwrap();

        let key = network.certificate(victim).body.key;
        head_leases(&mut network, lower, key);
        network.run(secs(3));
        assert_eq!(network.address_of(victim), highest, "after a second lease");
        head_leases(&mut network, highest, [7; 32]);
        network.run(secs(3));
        assert_eq!(network.address_of(victim), highest, "after a lease to another key");

        if is_seed_away {
            network.start(SEED);
        }
        network.run(secs(30));
        let flow = network.flow(victim, 3, 10, 20);
        network.run(secs(5));
        assert_eq!((network.address_of(victim), network.result(flow).lost()), (highest, 0));
    }
}

#[test]
fn lease_that_cannot_be_saved_is_not_granted() {
    let mut network = Network::line(2, &backbone_only(""));
    network.make_seed(SEED);
    network.trouble(SEED).is_disk_full = true;
    network.make_tenant(1);
    network.run(secs(30));
    assert_eq!(network.address_of(1), Ipv4Addr::UNSPECIFIED);
    assert!(network.backbone(SEED).waiting_for.unwrap().contains("state file"));
    network.trouble(SEED).is_disk_full = false;
    until(&mut network, secs(20), "a lease", |network| !network.address_of(1).is_unspecified());
}

#[test]
fn seed_serves_a_node_that_its_head_leaves_waiting() {
    let mut network = cluster(2, "");
    network.trouble(HEAD).is_disk_full = true;
    join(&mut network, FIRST_TENANT + 1);
}

#[test]
fn outsider_beside_the_seed_cannot_crowd_out_the_applications_that_a_neighbor_relays() {
    let mut network = Network::line(3, &backbone_only(""));
    network.make_seed(SEED);
    network.run(secs(10));
    network.make_tenant(2);
    let says = LeaseRecord::Application(address(SEED));
    let text = Text { serial: 1000, lifetime: secs(5), says };
    let mut junk = news(&Keyring::new(keys_for(9), &[]), text);
    junk.statement.credential.certificate = network.certificate(2);
    let bytes = Message::private(&junk).to_bytes();
    let step = Duration::from_micros(200);
    network.run_until(secs(6), step, "a lease", |network| {
        for sender in [Ipv4Addr::UNSPECIFIED, address(1), address(50)] {
            let (interface, bytes) = (RADIO, bytes.clone());
            network
                .input(SEED, Input::Datagram { interface, sender, ttl: 1, broadcast: true, bytes });
        }
        !network.address_of(2).is_unspecified()
    });
    assert!(network.dropped(SEED, "rate_limited") > 1000);
}

#[test]
fn lease_without_an_application_stands_unless_legacy_forms_are_refused() {
    for is_refused in [false, true] {
        let mut network = cluster(2, "");
        if is_refused {
            (0..network.size()).for_each(|node| refuse_legacy(&mut network, node));
        }
        network.run(secs(5));
        let address = block_of_head(&network)[0];
        head_leases(&mut network, address, [7; 32]);
        assert_eq!(network.backbone(SEED).leases, if is_refused { 1 } else { 2 });
        let leased = join(&mut network, FIRST_TENANT + 1);
        assert!(block_of_head(&network).contains(&leased));
    }
}

#[test]
fn seed_confirms_the_lease_of_a_first_release_tenant_unless_legacy_forms_are_refused() {
    for is_refused in [false, true] {
        let mut network = cluster(2, "");
        if is_refused {
            refuse_legacy(&mut network, SEED);
        }
        network.run(secs(5));
        let tenant = Keyring::new(network.keys(FIRST_TENANT + 1), &[]);
        let says = LeaseRecord::Application(address(HEAD));
        let application = news(&tenant, Text { serial: 1, lifetime: secs(5), says });
        network.sent.clear();
        network.inject(FIRST_TENANT + 1, HEAD, 1, &Message::private(&application));
        network.run(secs(3));
        let has_leased = |server: usize| {
            let mut records = network.sent.iter().filter_map(|sent| sent.message.open()?.ok());
            records.any(|Gossip { statement, .. }: Gossip<LeaseRecord>| {
                matches!(statement.text.says, LeaseRecord::Lease(_))
                    && statement.credential.certificate.body.address == address(server)
            })
        };
        assert_eq!([HEAD, SEED].map(has_leased), [true, !is_refused]);
    }
}

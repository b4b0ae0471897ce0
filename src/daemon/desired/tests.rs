use super::*;

const TUN: u32 = 99;

fn link(index: u32, name: &str, addresses: &[&str]) -> Link {
    let addresses = addresses.iter().map(|address| address.parse().unwrap()).collect();
    Link {
        index,
        name: name.into(),
        up: true,
        carrier: true,
        managed: false,
        mtu: 1500,
        mac: Some([2; 6]),
        addresses,
    }
}

fn desired(config: &str, links: &[Link], previous: &DesiredState) -> (DesiredState, Vec<String>) {
    let config: Config =
        toml::from_str(&format!("interfaces = ['wlan0', 'wlan1']\n{config}")).unwrap();
    let desired = DesiredState::new(&config, links, Some(TUN), previous);
    let caught = desired.caught(&config).iter().map(Ipv4Net::to_string).collect();
    (desired, caught)
}

#[test]
fn a_link_local_address_does_not_become_the_mesh() {
    let links = [link(2, "wlan0", &["169.254.9.9/16", "10.77.0.5/24"])];
    let (desired, caught) = desired("", &links, &DesiredState::default());
    assert_eq!(desired.address, Some(Ipv4Addr::new(10, 77, 0, 5)));
    assert_eq!(caught, ["10.77.0.0/25", "10.77.0.128/25"]);
}

#[test]
fn a_subnet_inside_a_wider_prefix_is_halved_too() {
    let (_, caught) = desired(
        "prefix = '10.77.0.0/16'",
        &[link(2, "wlan0", &["10.77.3.5/24"])],
        &DesiredState::default(),
    );
    assert_eq!(caught, ["10.77.0.0/17", "10.77.3.0/25", "10.77.3.128/25", "10.77.128.0/17"]);
}

#[test]
fn neither_an_advertised_nor_a_nested_subnet_is_caught() {
    let config = "subnets = ['172.16.0.0/16', '172.16.5.0/24', '192.168.1.0/24']\nadvertise = ['192.168.1.0/24']";
    let (_, caught) =
        desired(config, &[link(2, "wlan0", &["10.77.0.5/24"])], &DesiredState::default());
    assert_eq!(caught, ["10.77.0.0/25", "10.77.0.128/25", "172.16.0.0/16"]);
}

#[test]
fn the_address_stays_when_an_earlier_interface_appears() {
    let second = link(3, "wlan1", &["10.77.0.6/24"]);
    let (before, _) = desired("", std::slice::from_ref(&second), &DesiredState::default());
    let (after, _) = desired("", &[link(2, "wlan0", &["10.77.0.5/24"]), second], &before);
    assert_eq!(after.address, Some(Ipv4Addr::new(10, 77, 0, 6)));
    assert_eq!(after.aliases, [Ipv4Addr::new(10, 77, 0, 5)]);
}

#[test]
fn the_prefix_is_still_caught_after_its_interface_has_gone() {
    let (before, caught_before) =
        desired("", &[link(2, "wlan0", &["10.77.0.5/24"])], &DesiredState::default());
    let (after, caught_after) = desired("", &[link(TUN, "aodv0", &["10.77.0.5/32"])], &before);
    assert_eq!((after.address, after.aliases), (None, vec![]));
    assert_eq!(caught_after, caught_before);
}

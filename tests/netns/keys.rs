//! Keyed mode as an operator sets it up.

use std::fs::{self, Permissions};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::support::*;

pub struct Authority(TempDir);

impl Authority {
    pub fn new() -> Result<Self> {
        let authority = Self(TempDir::new()?);
        authority.keys("init ca").map_err(anyhow::Error::msg)?;
        Ok(authority)
    }

    /// What `aodvctl keys` prints, on success or on failure.
    pub fn keys(&self, arguments: &str) -> Result<String, String> {
        let mut command = Command::new(AODVCTL);
        let output =
            command.current_dir(&self.0).arg("keys").args(arguments.split(' ')).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Issues an identity, and returns the config line that names it.
    pub fn identity(&self, mesh: &Mesh, node: usize) -> String {
        self.keys(&format!("issue ca --address {} --out {node}.id", mesh.address(node))).unwrap();
        format!("identity = {:?}\n", self.path(&format!("{node}.id")))
    }

    fn start_all(&self, mesh: &Mesh) -> Result<Vec<Daemon>> {
        let nodes = mesh.nodes().iter().enumerate();
        nodes.map(|(index, node)| Daemon::start(node, &self.identity(mesh, index))).collect()
    }
}

fn blacklists(daemon: &Daemon, address: std::net::Ipv4Addr) -> bool {
    daemon.json("blacklist")[0]["address"] == address.to_string()
}

#[test]
fn key_files_are_private_and_never_overwritten() -> Result<()> {
    let authority = Authority::new()?;
    authority.keys("issue ca --address 10.77.0.1 --name roof --seed --out a.id").unwrap();
    let secrets = ["a.id", "ca/authority.key"].map(|name| authority.path(name));
    let before = secrets.each_ref().map(|path| fs::read(path).unwrap());

    assert!(authority.keys("init ca").unwrap_err().contains("never overwritten"));
    assert!(
        authority
            .keys("issue ca --name other --out a.id")
            .unwrap_err()
            .contains("never overwritten")
    );

    assert_eq!(secrets.each_ref().map(|path| fs::read(path).unwrap()), before);
    assert!(
        secrets
            .iter()
            .all(|path| fs::metadata(path).unwrap().permissions().mode() & 0o777 == 0o600)
    );
    let list = authority.keys("list ca").unwrap();
    assert!(
        list.contains("roof at 10.77.0.1") && list.contains("seed") && !list.contains("other"),
        "{list}"
    );
    Ok(())
}

#[test]
fn unfit_identity_is_refused_with_the_remedy_and_never_quoted() -> Result<()> {
    needs_namespaces!();
    let (mesh, authority) = (Mesh::builder(2).line().build()?, Authority::new()?);
    let home = Home::new(&authority.identity(&mesh, 1))?;
    let path = authority.path("1.id");
    let good = fs::read_to_string(&path)?;
    let secret = good.split('"').rev().nth(1).unwrap();
    let flipped = secret.replacen(&secret[..1], if secret.starts_with('0') { "1" } else { "0" }, 1);
    for (text, mode, remedy) in [
        (good.clone(), 0o600, "--address 10.77.0.1"),
        (good.clone(), 0o640, "chmod 600"),
        (good[..good.len() - 9].to_owned(), 0o600, "damaged"),
        (good.replace(secret, &flipped), 0o600, "damaged"),
        (good.replace("format = 1", "format = 2"), 0o600, "upgrade"),
    ] {
        fs::write(&path, text)?;
        fs::set_permissions(&path, Permissions::from_mode(mode))?;
        let message = refusal(home.command(mesh.node(0), &[]))?;
        assert!(message.contains(remedy) && !message.contains(&secret[4..20]), "{message}");
    }
    Ok(())
}

#[test]
fn keyed_mesh_routes_whatever_arp_says_and_leaves_no_pins_or_rules_behind() -> Result<()> {
    needs_namespaces!();
    let (mesh, authority) = (Mesh::builder(4).line().build()?, Authority::new()?);
    let relay = mesh.node(1);
    let before = kernel_state(relay)?;
    // What a successful ARP poisoning leaves.
    relay.run("ip neighbor add 10.77.0.3 lladdr 02:00:00:00:00:99 dev wlan0 nud reachable")?;
    let mut daemons = authority.start_all(&mesh)?;
    assert_eq!(daemons[0].json("status")["mode"], "keyed");
    tcp_transfer(mesh.node(0), mesh.node(3))?;
    let pins = || relay.run("ip neighbor show nud permanent").unwrap().lines().count();
    assert_eq!(pins(), 2);

    relay.run("ip link set wlan0 down")?;
    relay.run("ip link set wlan0 up")?;
    eventually("the pins are back", || pins() == 2);

    daemons[1].text("blacklist add 10.77.0.77");
    assert!(relay.run("ip rule")?.contains("from 10.77.0.77 blackhole"));
    daemons[1].process.signal(Signal::SIGKILL)?;
    daemons[1].process.wait(PATIENCE)?;
    daemons[1].restart(relay)?;
    assert_eq!(relay.run("ip rule")?.matches("blackhole").count(), 1);
    daemons[1].stop()?;
    assert_eq!(pins(), 0);
    assert_eq!(kernel_state(relay)?["ip rule"], before["ip rule"]);
    Ok(())
}

#[test]
fn revoked_node_is_shut_out_everywhere() -> Result<()> {
    needs_namespaces!();
    let (mesh, authority) = (Mesh::builder(4).line().build()?, Authority::new()?);
    let daemons = authority.start_all(&mesh)?;
    ping(mesh.node(3), mesh.address(0), "")?;

    let advice = authority.keys("revoke ca --address 10.77.0.4").unwrap();
    let file = authority.path(advice.split_whitespace().last().unwrap());
    daemons[0].text(&format!("keys spread {}", file.display()));

    eventually("the mesh knows", || {
        daemons[..3].iter().all(|daemon| blacklists(daemon, mesh.address(3)))
    });
    assert!(mesh.node(3).run("ping -n -c 3 -i 0.2 -w 2 10.77.0.1").is_err());
    ping(mesh.node(2), mesh.address(0), "")
}

#[test]
fn open_mesh_moves_to_keys_by_reloads_without_losing_a_packet() -> Result<()> {
    needs_namespaces!();
    let (mesh, authority) = (Mesh::builder(3).line().build()?, Authority::new()?);
    let daemons = start_all(&mesh, "")?;
    let identities = [0, 1, 2].map(|node| authority.identity(&mesh, node));
    let flow = steady_flow(&mesh, 0, 2)?;
    for accept_open in [true, false] {
        for (daemon, identity) in daemons.iter().zip(&identities) {
            daemon.home.configure(&format!("{identity}keys.accept_open = {accept_open}"))?;
            daemon.text("reload");
            await_deliveries(&flow, 25);
        }
    }
    await_deliveries(&flow, 250);
    assert_eq!(flow.stop().lost(), 0);
    assert_eq!(daemons[1].json("status")["accepts_open"], false);
    daemons.iter().for_each(Daemon::assert_accuses_nobody);
    Ok(())
}

#[test]
fn node_with_only_a_name_leases_an_address_keeps_it_and_leaves_none_behind() -> Result<()> {
    needs_namespaces!();
    let (mesh, authority) = (Mesh::builder(2).line().build()?, Authority::new()?);
    authority.keys("issue ca --address 10.77.0.1 --seed --out seed.id").unwrap();
    authority.keys("issue ca --name van --out van.id").unwrap();
    let identity = |name| format!("identity = {:?}\n", authority.path(name));
    let (node, auto) = (mesh.node(1), "address = 'auto'\nprefix = '10.77.0.0/24'\n");
    for (settings, remedy) in [
        (identity("van.id"), "set `address = \"auto\"`"),
        (identity("van.id") + "address = 'auto'", "set `prefix"),
        (identity("seed.id") + auto, "only `--name`"),
        (identity("van.id") + auto + "defense.enabled = []", "add \"backbone\""),
        (auto.to_owned(), "needs keyed mode"),
    ] {
        let complaint = refusal(Home::new(&settings)?.command(node, &[]))?;
        assert!(complaint.contains(remedy), "{complaint}");
    }

    node.run("ip address flush dev wlan0")?;
    node.set_sysctl("ipv4/conf/all/rp_filter", "1")?;
    let mut van = Daemon::start(node, &(identity("van.id") + auto))?;
    assert!(van.json("status")["address"].is_null());
    let mut seed = Daemon::start(mesh.node(0), &identity("seed.id"))?;
    eventually("a lease", || van.json("status")["address"].is_string());
    let address = van.json("status")["address"].as_str().unwrap().to_owned();
    eventually("an answer", || mesh.node(0).run(&format!("ping -c 1 -W 1 {address}")).is_ok());
    assert!(seed.text("backbone").contains("10.77.0.128 to 10.77.0.254"));

    seed.stop()?;
    van.stop()?;
    assert!(!node.run("ip -4 address show dev wlan0")?.contains(&address));
    van.restart(node)?;
    eventually("the same address", || van.json("status")["address"] == address);
    Ok(())
}

#[test]
fn daemon_dumps_no_core_and_keeps_no_text_of_its_identity_file() -> Result<()> {
    needs_namespaces!();
    let (mesh, authority) = (Mesh::builder(1).build()?, Authority::new()?);
    let home = Home::new(&authority.identity(&mesh, 0))?;
    let command = home.command(mesh.node(0), &["prlimit", "--core=unlimited"]);
    let daemon = Daemon::launch(command, home)?;
    daemon.text("reload");
    let process = PathBuf::from(format!("/proc/{}", daemon.process.id()));

    let identity: toml::Table = fs::read_to_string(authority.path("0.id"))?.parse()?;
    // The allocator overwrites the start of what is freed.
    let secret = &identity["secret"].as_str().unwrap().as_bytes()[32..];
    let (memory, mut copies) = (fs::File::open(process.join("mem"))?, 0);
    for line in
        fs::read_to_string(process.join("maps"))?.lines().filter(|line| line.contains(" rw"))
    {
        let mut bounds = line.split(['-', ' ']).map(|hex| u64::from_str_radix(hex, 16).unwrap());
        let (start, end) = (bounds.next().unwrap(), bounds.next().unwrap());
        let mut bytes = vec![0; (end - start) as usize];
        memory.read_exact_at(&mut bytes, start)?;
        copies += bytes.windows(secret.len()).filter(|window| *window == secret).count();
    }
    let limits = fs::read_to_string(process.join("limits"))?;
    let core = limits.lines().find_map(|line| line.strip_prefix("Max core file size")).unwrap();
    assert_eq!((copies, core.split_whitespace().next()), (0, Some("0")));
    Ok(())
}

#[test]
fn second_radio_of_a_keyed_relay_takes_over_when_the_one_in_use_goes_silent() -> Result<()> {
    needs_namespaces!();
    const RELAY: usize = 1;
    const SPARE: usize = 3;
    let links = [(0, RELAY), (RELAY, 2), (0, SPARE), (SPARE, 2), (RELAY, SPARE)];
    let mesh = Mesh::builder(4).host_addresses().links(&links).build()?;
    let (relay, authority) = (mesh.node(RELAY), Authority::new()?);
    mesh.node(SPARE).run("ip link set wlan0 down")?;
    mesh.node(SPARE).run(&format!("ip link set wlan0 name wlan1 netns {}", relay.path()))?;
    relay.run(&format!("ip address add {}/32 dev wlan1", relay.address()))?;
    relay.run("ip link set wlan1 up")?;
    let start = |node| {
        let radios = if node == RELAY { "interfaces = ['wlan0', 'wlan1']\n" } else { "" };
        let identity = authority.identity(&mesh, node);
        Daemon::start(mesh.node(node), &format!("{identity}{radios}prefix = '{}'", mesh.prefix()))
    };
    let _daemons = [start(0)?, start(RELAY)?, start(2)?];
    let flow = steady_flow(&mesh, 0, 2)?;
    // By then the handshakes that follow a start are over.
    await_deliveries(&flow, 200);

    let pin = mesh.node(0).run(&format!("ip neighbor show {}", relay.address()))?;
    let used = if pin.contains(":04 ") { SPARE } else { RELAY };
    mesh.air().cut(0, used)?;
    mesh.air().cut(used, 2)?;
    await_deliveries(&flow, 50);
    Ok(())
}

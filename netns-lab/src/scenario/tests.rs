use super::*;
use crate::attack::Fate;
use crate::world::World;

const LINE: &str = "duration = \"10s\"\n[topology]\nline = 5\n";

fn read(text: &str) -> Result<Scenario> {
    Scenario::read(&Source { path: "test.toml".into(), text: text.into() })
}

#[test]
fn every_bundled_scenario_loads() {
    let bundled = bundled().unwrap();
    assert!(bundled.contains_key("demo"));
    for name in bundled.keys() {
        let scenario = Scenario::load(Path::new(name)).unwrap();
        assert!(!scenario.description.is_empty(), "{name} does not say what it is");
    }
}

#[test]
fn a_mistake_gets_file_line_and_remedy() {
    for (addition, expected) in [
        ("los = 0.1", "4: unknown key `los`; did you mean `loss`?"),
        ("loss = 5", "4: `5` is not from 0 to 1; write 5% as 0.05"),
        ("loss = nan", "4: `nan` is not from 0 to 1"),
        ("grid = [2, 2]", "2: give one shape"),
        ("range = 100", "4: `range` needs `waypoint`"),
        ("radio_rate = 2", "4: `2` is not a rate"),
        ("[[flow]]\nfrom = 0\nto = 2", "5: there is no node 0; give a number from 1 to 5"),
        ("[[flow]]\nfrom = 1", "4: `to` is missing; add it"),
        ("[[flow]]\nfrom = 1\nto = 2\nrate = 0", "7: `0` will not do"),
        ("[[flow]]\nfrom = 1\nto = 2\nstart = \"soon\"", "7: `soon` is not a time"),
        ("[random_flows]\ncount = 3", "5: each flow takes two honest nodes"),
        ("[[link]]\nbetween = [1, 2, 3]", "5: a link joins two different nodes"),
        ("[[attacker]]\nkind = \"blackhole\"", "5: unknown value `blackhole`; did you mean"),
        ("[[attacker]]\nkind = \"chain\"\nnode = 2", "5: a chain needs two nodes"),
        ("[[event]]\nat = 20\nkill = 1", "5: the run is over by then"),
        ("[[event]]\nat = 2\nturn_malicious = 1", "6: say what this node does"),
        ("[variant.\"../up\"]", "4: name a variant with letters"),
        ("[config]\nstate_dir = \"/etc\"", "4: the lab sets `state_dir` itself"),
    ] {
        let error = read(&format!("{LINE}{addition}")).err().expect(addition).to_string();
        assert!(error.starts_with(&format!("test.toml:{expected}")), "{addition}: {error}");
    }
}

#[test]
fn a_file_reads_the_same_however_an_editor_saved_it() {
    let text = format!("description = \"café\"\n{LINE}").replace('\n', "\r\n");
    let marked = format!("\u{feff}{text}");
    let file = tempfile::NamedTempFile::new().unwrap();
    for bytes in [
        marked.clone().into_bytes(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.chars().map(|letter| letter as u8).collect(),
    ] {
        std::fs::write(&file, bytes).unwrap();
        let scenario = Scenario::load(file.path()).unwrap();
        assert_eq!((scenario.description.as_str(), scenario.nodes()), ("café", 5));
    }
}

#[test]
fn a_one_way_link_loses_its_way_back() {
    let scenario = read(&format!("{LINE}[[link]]\nbetween = [1, 2]\none_way = true")).unwrap();
    let links = World::new(&scenario.topology, 1, 1.0).links_at(0.0);
    assert!(links.contains_key(&(0, 1)) && !links.contains_key(&(1, 0)));
}

#[test]
fn only_the_first_of_a_chain_forges_and_only_the_last_drops() {
    let scenario =
        read(&format!("{LINE}[[attacker]]\nkind = \"chain\"\nnodes = [2, 3, 4]")).unwrap();
    let roles: Vec<_> = scenario
        .attackers
        .iter()
        .map(|member| (member.attack.forgery.is_some(), member.attack.data.fate))
        .collect();
    let pass_to = |node| Fate::PassTo(scenario.address(node));
    assert_eq!(roles, [(true, pass_to(2)), (false, pass_to(3)), (false, Fate::Drop)]);
}

#[test]
fn a_variant_adds_to_the_common_config() {
    let addition = "[config.aodv]\nttl_start = 3\nnet_diameter = 9\n\
                    [variant.mine]\ndefenses = [\"peak\"]\nconfig.aodv.ttl_start = 5";
    let scenario = read(&format!("{LINE}{addition}")).unwrap();
    let expected = "aodv = { ttl_start = 5, net_diameter = 9 }\ndefense.enabled = [\"peak\"]";
    assert_eq!(scenario.variants[0].config, expected.parse().unwrap());
}

#[test]
fn random_flows_keep_clear_of_attackers() {
    let addition = "[random_flows]\ncount = 2\n[[attacker]]\nkind = \"wary\"\nnode = 3";
    let flows = read(&format!("{LINE}{addition}")).unwrap().traffic.flows(7);
    let ends: BTreeSet<_> = flows.iter().flat_map(|flow| [flow.from, flow.to]).collect();
    assert_eq!(ends, [0, 1, 3, 4].into());
}

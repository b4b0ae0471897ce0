use super::*;
use crate::attack::{Fate, Story};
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
        ("[random_flows]\ncount = 3000", "5: lower `count` to 1000"),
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

#[test]
fn a_mistake_about_the_radio_or_the_traffic_gets_file_line_and_remedy() {
    let tcp = "[[flow]]\nfrom = 1\nto = 2\ntransport = \"tcp\"\n";
    for (addition, expected) in [
        ("[radio]\nstandard = \"802.11n\"", "5: unknown value `802.11n`"),
        ("[radio]\nfading = 0", "5: give Nakagami's m from 0.5"),
        ("[radio]\ncarrier_sense = 100", "5: a radio senses all that it can receive"),
        ("[radio]\npi = [2]\nusb = [2]", "6: this node is in `pi` too"),
        ("[radio]\ntime_scale = nan", "5: give a time scale from"),
        ("radio_rate = \"2Mbit\"\n[radio]", "4: with [radio], `standard` sets the rate"),
        (&format!("[radio]\ntime_scale = 2\n{tcp}"), "5: TCP runs on the kernel's clock"),
        (&format!("{tcp}rate = 5"), "5: TCP sets its own pace"),
        ("[[flow]]\nfrom = 1\nto = 2\nbytes = 5", "7: `bytes` is the length of a TCP transfer"),
        ("[[flow]]\nfrom = 1\nto = 2\nsteps = [{ at = 0, rate = 1 }]", "7: put each step after"),
        ("[variant.old]\nprogram = \"nowhere\"", "5: there is no such program"),
    ] {
        let error = read(&format!("{LINE}{addition}")).err().expect(addition).to_string();
        assert!(error.starts_with(&format!("test.toml:{expected}")), "{addition}: {error}");
    }
    assert!(read(LINE).unwrap().variant("ns3-aodv").is_err());
}

#[test]
fn a_mesh_may_mix_its_hardware() {
    use Hardware::{Pi, Usb};
    let scenario = read(&format!("{LINE}[radio]\nhardware = \"usb\"\npi = [2, 5]")).unwrap();
    assert_eq!(scenario.radio.unwrap().hardware, [Usb, Pi, Usb, Usb, Pi]);
}

#[test]
fn an_attacker_lies_unless_told_to_confess() {
    let story = |keys: &str| {
        let text = format!("{LINE}[[attacker]]\nkind = \"dropper\"\nnode = 3\n{keys}");
        read(&text).unwrap().attackers[0].attack.story
    };
    assert_eq!((story(""), story("story = \"truth\"")), (Story::Forwarded, Story::Truth));
}

#[test]
fn a_flow_follows_its_steps_and_jitter_keeps_each_datagram_in_its_interval() {
    let flow = "[[flow]]\nfrom = 1\nto = 2\nrate = 2\nstart = 1\nstop = 5\n\
                steps = [{ at = 2, rate = 4 }, { at = 3, rate = 0.5 }]\n";
    let schedule = |keys: &str, seed| {
        let scenario = read(&format!("{LINE}{flow}{keys}")).unwrap();
        let times = scenario.traffic.flows(seed)[0].schedule(scenario.duration, seed);
        times.iter().map(Duration::as_secs_f64).collect::<Vec<_>>()
    };
    let slots = [1.0, 1.5, 2.0, 2.25, 2.5, 2.75, 3.0, 5.0];
    assert_eq!(schedule("", 1), slots[..7]);
    let on_radio = schedule("[radio]", 1);
    assert_eq!(on_radio.len(), 7);
    assert!(slots.windows(2).zip(&on_radio).all(|(slot, &due)| slot[0] < due && due < slot[1]));
    assert_ne!(on_radio, schedule("[radio]", 2));
}

#[test]
fn random_flows_share_nodes_when_there_are_too_few() {
    let flows = read(&format!("{LINE}[random_flows]\ncount = 7")).unwrap().traffic.flows(1);
    assert!(flows.len() == 7 && flows.iter().all(|flow| flow.from != flow.to));
}

/// The percentages lost from node 1 to 2, 2 to 1, 2 to 3 and 3 to 2.
fn measured(file: &str) -> Result<[f64; 4]> {
    let folder = tempfile::tempdir()?;
    std::fs::write(folder.path().join("links"), file)?;
    let text = "duration = 1\ntopology.file = \"links\"".into();
    let scenario = Scenario::read(&Source { path: folder.path().join("test.toml"), text })?;
    let links = World::new(&scenario.topology, 1, 1.0).links_at(0.0);
    assert_eq!((scenario.nodes(), links.len()), (3, 4));
    Ok([(0, 1), (1, 0), (1, 2), (2, 1)].map(|pair| (links[&pair].loss * 100.0).round()))
}

#[test]
fn measured_links_read_the_same_from_a_spreadsheet_and_from_netjson() {
    for file in [
        "a,b,a_to_b,b_to_a\n1,2,0.9,0.6\n3,2,0.5,0.50\n",
        "\u{feff}Our mesh;;;\r\nB;A;B to A;A to B\r\n2;1;0,6;0,9\r\n;;;\r\n2;3;50%;\"0,5\"\r\n",
        r#"{"type": "NetworkGraph", "metric": "ETX", "nodes": [{"id": "x"}, {"id": "y"}, {"id": "z"}],
            "links": [{"source": "x", "target": "y", "cost": 1.85, "properties": {"lq": 0.6, "nlq": 0.9}},
                      {"source": "z", "target": "y", "cost": 4}]}"#,
    ] {
        assert_eq!(measured(file).unwrap(), [10.0, 40.0, 50.0, 50.0], "{file}");
    }
}

#[test]
fn a_bad_file_of_links_gets_place_and_remedy() {
    let graph =
        |link: &str| format!(r#"{{"nodes": [{{"id": 1}}, {{"id": 2}}], "links": [{link}]}}"#);
    for (file, expected) in [
        ("1,2,0.9,0.6", "links:1: no line names the columns"),
        ("a,b,a_to_b,b_to_a\n", "links: the file has no links"),
        ("a,b,a_to_b,b_to_a\n1,2,90,60", "links:2: `90` is not a share"),
        ("a,b,a_to_b,b_to_a\n1,2,,1", "links:2: a value is missing"),
        ("a,b,a_to_b,b_to_a\n0,2,1,1", "links:2: `0` is not a node"),
        ("a,b,a_to_b,b_to_a\n1,2,0,9,0,6", "links:2: the line has more values"),
        ("a,b,a_to_b,b_to_a\n1,2,1,1\n2,1,1,1", "links:3: nodes 2 and 1 have a line already"),
        ("{\"nodes\": []}", "links:1: missing field `links`"),
        (&graph(r#"{"source": 1, "target": 3}"#), "links: link 1: 3 is not in `nodes`"),
        (&graph(r#"{"source": 1, "target": 2, "cost": 96}"#), "links: link 1: its loss is unknown"),
    ] {
        let error = measured(file).unwrap_err().to_string();
        assert!(error.contains(expected), "{file}: {error}");
    }
}

//! The nftables rules and the queues by which the bridge follows the links.

use std::collections::BTreeSet;
use std::fmt::Write;

use anyhow::{Result, ensure};

use super::{Link, Links};

pub const TABLE: &str = "
table bridge air {
    map hears { type ifname . ifname : verdict; }
    set owners { type ifname . ether_addr; }
    chain forward {
        type filter hook forward priority 0; policy drop;
        iifname . oifname vmap @hears
    }
}";

/// Loss is drawn in steps of one part in this many.
pub const LOSS_STEPS: f64 = 10_000.0;

/// What is in force.
#[derive(Debug, Default)]
pub struct Filter {
    pub links: Links,
    /// How often a lost unicast frame is sent again.
    pub retries: u8,
    chains: BTreeSet<String>,
    shaped_ports: BTreeSet<usize>,
}

impl Filter {
    /// The tools to run, each with its input, to go from the links in force to those wanted.
    pub fn scripts_for(&mut self, wanted: &Links) -> Result<[(&'static str, String); 2]> {
        let (mut filter, mut shaping) = (String::new(), String::new());
        for (&pair, link) in &self.links {
            if wanted.get(&pair) != Some(link) {
                writeln!(filter, "delete element bridge air hears {{ {} }}", key(pair))?;
            }
        }
        let mut added = Vec::new();
        for (&pair, link) in wanted {
            if self.links.get(&pair) != Some(link) {
                ensure!((0.0..=1.0).contains(&link.loss), "loss must be from 0 to 1");
                let verdict = self.verdict(pair.0, link, &mut filter)?;
                self.shape(pair, link, &mut shaping)?;
                added.push(format!("{} : {verdict}", key(pair)));
            }
        }
        if !added.is_empty() {
            writeln!(filter, "add element bridge air hears {{ {} }}", added.join(", "))?;
        }
        Ok([("tc -batch -", shaping), ("nft -f -", filter)])
    }

    /// The filter's verdict for a link, after adding to `script` the chain that it needs.
    fn verdict(&mut self, sender: usize, link: &Link, script: &mut String) -> Result<String> {
        if *link == Link::default() {
            return Ok("accept".into());
        }
        let [lost, lost_for_good] = [0, self.retries]
            .map(|retries| (link.loss.powi(i32::from(retries) + 1) * LOSS_STEPS).round());
        let class = link.rate.map_or(0, |_| sender + 1);
        let chain = format!("loss_{lost}_{lost_for_good}_class_{class}");
        if self.chains.insert(chain.clone()) {
            writeln!(script, "add chain bridge air {chain}")?;
            for (frames, lost) in [("oifname . ether daddr @owners", lost_for_good), ("", lost)] {
                let rule = format!("add rule bridge air {chain} {frames}");
                if lost < LOSS_STEPS {
                    writeln!(
                        script,
                        "{rule} numgen random mod {LOSS_STEPS} >= {lost} \
                         meta priority set 1:{class:x} accept"
                    )?;
                }
                writeln!(script, "{rule} drop")?;
            }
        }
        Ok(format!("goto {chain}"))
    }

    /// A slow link is a class, named after the sender, in the queue toward the hearer.
    fn shape(&mut self, pair: (usize, usize), link: &Link, script: &mut String) -> Result<()> {
        let Some(rate) = link.rate else { return Ok(()) };
        let (class, port) = (pair.0 + 1, port(pair.1));
        if self.shaped_ports.insert(pair.1) {
            writeln!(script, "qdisc add dev {port} root handle 1: htb")?;
        }
        writeln!(
            script,
            "class replace dev {port} parent 1: classid 1:{class:x} htb rate {rate}bit quantum 1514\n\
             qdisc replace dev {port} parent 1:{class:x} pfifo limit {}",
            super::QUEUE_FRAMES
        )?;
        Ok(())
    }
}

pub fn port(node: usize) -> String {
    format!("node{node}")
}

fn key((sender, hearer): (usize, usize)) -> String {
    format!("\"{}\" . \"{}\"", port(sender), port(hearer))
}

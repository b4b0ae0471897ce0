//! Movement files as ns-2's `setdest` writes them.

use std::collections::BTreeMap;

use super::{Point, Track};
use crate::mesh::MOST_NODES;

/// What is wrong with a movement file.
#[derive(Debug, PartialEq)]
pub struct Fault {
    pub line: usize,
    pub message: String,
}

#[derive(Default)]
struct Orders {
    first_line: usize,
    start: [Option<f64>; 2],
    legs: Vec<(f64, Point, f64)>,
}

/// Reads each node's track. `$node_(0)` comes first.
pub fn parse(text: &str) -> Result<Vec<Track>, Fault> {
    let mut nodes = BTreeMap::new();
    for (text, line) in text.lines().zip(1..) {
        read_line(text, line, &mut nodes).ok_or_else(|| Fault {
            line,
            message: "expected `$node_(0) set X_ 1.5` or \
                      `$ns_ at 2.0 \"$node_(0) setdest X Y SPEED\"`"
                .into(),
        })?;
    }
    let Some((&last, Orders { first_line, .. })) = nodes.last_key_value() else {
        return Err(Fault {
            line: 1,
            message: "no node is placed; is this a setdest file?".into(),
        });
    };
    let last_line = *first_line;
    (0..=last)
        .map(|node| {
            let mut orders = nodes.remove(&node).unwrap_or_default();
            let [Some(x), Some(y)] = orders.start else {
                return Err(Fault {
                    line: if orders.first_line > 0 { orders.first_line } else { last_line },
                    message: format!("$node_({node}) has no start; set its X_ and Y_"),
                });
            };
            let mut track = Track::still([x, y]);
            orders.legs.sort_by(|a, b| a.0.total_cmp(&b.0));
            for (time, goal, speed) in orders.legs {
                track.head_for(time, goal, speed);
            }
            Ok(track)
        })
        .collect()
}

fn read_line(text: &str, line: usize, nodes: &mut BTreeMap<usize, Orders>) -> Option<()> {
    let text = text.split('#').next()?.replace('"', " ");
    // Hop counts for ns-2's own statistics say nothing about movement.
    if text.trim().is_empty() || text.contains("god_") {
        return Some(());
    }
    let number = |word: &str| word.parse().ok().filter(|number: &f64| number.is_finite());
    let amount = |word: &str| number(word).filter(|&number| number >= 0.0);
    let words: Vec<_> = text.split_whitespace().collect();
    let name = words.iter().find_map(|word| word.strip_prefix("$node_(")?.strip_suffix(')'))?;
    let node = name.parse().ok().filter(|&node| node < MOST_NODES)?;
    let orders = nodes.entry(node).or_insert(Orders { first_line: line, ..Orders::default() });
    match words[..] {
        [_, "set", "X_", x] => orders.start[0] = Some(number(x)?),
        [_, "set", "Y_", y] => orders.start[1] = Some(number(y)?),
        [_, "set", "Z_", _] => {}
        ["$ns_", "at", time, _, "setdest", x, y, speed] => {
            orders.legs.push((amount(time)?, [number(x)?, number(y)?], amount(speed)?));
        }
        _ => return None,
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    const WALK: &str = r#"# nodes: 1
$node_(0) set X_ 10.0
$node_(0) set Y_ 20.0
$node_(0) set Z_ 0.0
$god_ set-dist 0 1 16777215
$ns_ at 2.0 "$node_(0) setdest 110.0 20.0 10.0"
$ns_ at 4.9 "$god_ set-dist 12 23 1"
"#;

    #[test]
    fn a_node_follows_its_orders() {
        assert_eq!(parse(WALK).unwrap()[0].at(7.0), [60.0, 20.0]);
    }

    #[test]
    fn a_fault_has_its_line() {
        assert_eq!(parse(&WALK.replace("110.0", "far")).unwrap_err().line, 6);
        let fault = parse(&WALK.replace("Y_", "Z_")).unwrap_err();
        assert_eq!(fault.message, "$node_(0) has no start; set its X_ and Y_");
    }
}

//! Regrouping, with positions and without.

use aodvd::defense::Readings;
use aodvd::node::Input;
use aodvd::wire::Position;

use super::*;

/// A line of eight with a seed at each end.
fn two_clusters() -> Network {
    let mut network = Network::line(8, &backbone_only(""));
    network.make_seed(0);
    network.make_seed(7);
    network
}

fn clusters(network: &mut Network) -> Vec<usize> {
    (0..network.size()).map(|node| node_at(network.backbone(node).cluster.unwrap())).collect()
}

fn place(network: &mut Network, metres: [f64; 8]) {
    for (node, north) in metres.into_iter().enumerate() {
        let position = Position::from_degrees(45.0 + north / 111_195.0, 0.0);
        network.input(node, Input::Sense(Readings { position, ..Readings::default() }));
    }
}

#[test]
fn without_positions_a_node_joins_the_fewest_hops_away_and_changes_when_it_moves() {
    let mut network = two_clusters();
    network.run(secs(30));
    assert_eq!(clusters(&mut network), [0, 0, 0, 0, 7, 7, 7, 7]);
    network.link(2, 7, Link::default());
    network.run(secs(30));
    assert_eq!(clusters(&mut network), [0, 0, 7, 7, 7, 7, 7, 7]);
}

#[test]
fn with_positions_the_clusters_are_those_of_k_means_and_follow_the_nodes() {
    let mut network = two_clusters();
    // By hops the four in the middle would be split. K-means keeps them together, on either side.
    place(&mut network, [0.0, 240.0, 400.0, 420.0, 440.0, 460.0, 700.0, 900.0]);
    network.run(secs(120));
    let found = clusters(&mut network);
    assert!(found == [0, 0, 0, 0, 0, 0, 7, 7] || found == [0, 0, 7, 7, 7, 7, 7, 7], "{found:?}");

    place(&mut network, [0.0, 10.0, 20.0, 260.0, 270.0, 280.0, 290.0, 300.0]);
    network.run(secs(120));
    assert_eq!(clusters(&mut network), [0, 0, 0, 7, 7, 7, 7, 7]);
}

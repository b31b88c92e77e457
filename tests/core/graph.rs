//! Topologies, trees and spectra.

use fdadmm::error::Error;
use fdadmm::graph::{Graph, Spectrum, named_edges};

#[test]
fn a_line_is_rooted_in_its_middle() {
    let tree = Graph::new(7, &named_edges("line", 7, 0).unwrap()).unwrap().spanning_tree();
    assert_eq!((tree.order[0], tree.depth), (3, 3));
}

#[test]
fn a_disconnected_graph_names_its_parts() {
    let error = Graph::new(4, &[(0, 2), (3, 1)]).unwrap_err();
    assert!(matches!(error, Error::Disconnected(parts) if parts == [[0, 2], [1, 3]]));
}

#[test]
fn random_graphs_are_connected_with_mean_degree_three() {
    for seed in 0..20 {
        assert_eq!(Graph::new(30, &named_edges("random", 30, seed).unwrap()).unwrap().edge_count(), 45);
    }
}

#[test]
fn the_spectrum_of_a_complete_graph_is_its_size() {
    let spectrum = Spectrum::of(&Graph::new(5, &named_edges("complete", 5, 0).unwrap()).unwrap());
    assert!((spectrum.smallest - 5.0).abs() < 1e-4 && (spectrum.largest - 5.0).abs() < 1e-4);
    assert!((spectrum.tightness - 0.625).abs() < 1e-4);
}

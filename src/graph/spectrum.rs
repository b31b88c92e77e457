use faer::{Mat, Side};

use super::Graph;

/// The eigenvalues of the Laplacian that set the steps and the stopping rule.
#[derive(Clone, Copy, Debug)]
pub struct Spectrum {
    /// λ₂, the smallest one that is not zero.
    pub smallest: f64,
    pub largest: f64,
    /// κ: the smallest number with `Laplacian ⪯ 2κ · degrees`. It is 1 on a bipartite graph and near ½ on a complete one.
    pub tightness: f64,
}

impl Spectrum {
    pub fn of(graph: &Graph) -> Self {
        let size = graph.size();
        if size == 1 {
            return Self { smallest: 1.0, largest: 1.0, tightness: 1.0 };
        }
        let degree = |i: usize| graph.neighbours(i).len() as f64;
        let plain = eigenvalues(graph, |_| 1.0);
        let normalized = eigenvalues(graph, |i| degree(i).sqrt().recip());
        Self {
            smallest: coarse(plain[1]),
            largest: coarse(plain[size - 1]),
            tightness: coarse(normalized[size - 1] / 2.0),
        }
    }
}

/// Drops the last digits, which differ between processors.
fn coarse(value: f64) -> f64 {
    f64::from(value as f32)
}

/// Of the Laplacian with its rows and columns scaled, in rising order.
fn eigenvalues(graph: &Graph, scale: impl Fn(usize) -> f64) -> Vec<f64> {
    let mut laplacian = Mat::<f64>::zeros(graph.size(), graph.size());
    for i in 0..graph.size() {
        laplacian[(i, i)] = graph.neighbours(i).len() as f64 * scale(i) * scale(i);
        graph.neighbours(i).iter().for_each(|&j| laplacian[(i, j)] = -scale(i) * scale(j));
    }
    laplacian.self_adjoint_eigenvalues(Side::Lower).expect("a Laplacian is finite and symmetric")
}

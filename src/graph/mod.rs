//! Who talks to whom.

mod spectrum;
mod topology;

pub use spectrum::Spectrum;
pub use topology::named_edges;

use crate::error::{Error, Result, require};

/// A connected, undirected graph on the agents `0..size`.
#[derive(Clone, Debug)]
pub struct Graph {
    neighbours: Vec<Vec<usize>>,
}

/// The breadth-first tree from the graph's centre, along which network-wide scalars are summed.
#[derive(Clone, Debug)]
pub struct SpanningTree {
    /// The root first, and every agent before its children.
    pub order: Vec<usize>,
    pub parent: Vec<Option<usize>>,
    /// In the order in which their sums are added.
    pub children: Vec<Vec<usize>>,
    pub depth: usize,
}

impl Graph {
    pub fn new(size: usize, edges: &[(usize, usize)]) -> Result<Self> {
        require(size > 0, "the number of agents", "positive", 0.0)?;
        let parts = components(size, edges)?;
        if parts.len() > 1 {
            return Err(Error::Disconnected(parts));
        }
        Ok(Self { neighbours: adjacency(size, edges)? })
    }

    pub fn size(&self) -> usize {
        self.neighbours.len()
    }

    pub fn neighbours(&self, agent: usize) -> &[usize] {
        &self.neighbours[agent]
    }

    pub fn edge_count(&self) -> usize {
        self.neighbours.iter().map(Vec::len).sum::<usize>() / 2
    }

    /// The breadth-first tree from a root of the caller's choice.
    pub fn tree_from(&self, root: usize) -> SpanningTree {
        search(&self.neighbours, root)
    }

    pub fn spanning_tree(&self) -> SpanningTree {
        let mut best = search(&self.neighbours, 0);
        for root in 1..self.size() {
            if best.depth <= 1 {
                break;
            }
            let tree = search(&self.neighbours, root);
            if tree.depth < best.depth {
                best = tree;
            }
        }
        best
    }
}

/// The connected parts, each sorted.
pub fn components(size: usize, edges: &[(usize, usize)]) -> Result<Vec<Vec<usize>>> {
    let neighbours = adjacency(size, edges)?;
    let mut seen = vec![false; size];
    let mut parts = Vec::new();
    for agent in 0..size {
        if !seen[agent] {
            let mut part = search(&neighbours, agent).order;
            part.sort_unstable();
            part.iter().for_each(|&member| seen[member] = true);
            parts.push(part);
        }
    }
    Ok(parts)
}

fn adjacency(size: usize, edges: &[(usize, usize)]) -> Result<Vec<Vec<usize>>> {
    let mut neighbours = vec![Vec::new(); size];
    for &(a, b) in edges {
        if a == b || a.max(b) >= size {
            return Err(Error::Edge(a, b));
        }
        neighbours[a].push(b);
        neighbours[b].push(a);
    }
    for list in &mut neighbours {
        list.sort_unstable();
        list.dedup();
    }
    Ok(neighbours)
}

fn search(neighbours: &[Vec<usize>], root: usize) -> SpanningTree {
    let size = neighbours.len();
    let mut tree =
        SpanningTree { order: vec![root], parent: vec![None; size], children: vec![Vec::new(); size], depth: 0 };
    let mut levels = vec![0; size];
    let mut next = 0;
    while let Some(&agent) = tree.order.get(next) {
        for &other in &neighbours[agent] {
            if other != root && tree.parent[other].is_none() {
                tree.parent[other] = Some(agent);
                tree.children[agent].push(other);
                tree.order.push(other);
                levels[other] = levels[agent] + 1;
            }
        }
        tree.depth = levels[agent];
        next += 1;
    }
    tree
}

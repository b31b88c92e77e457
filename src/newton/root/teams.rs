//! Whether the agents form teams, and what their images cost.

use crate::network::Network;
use crate::newton::messages::{MOST_TAKEN_AT_ONCE, MOST_TEAMS, team_of};

/// Under a smooth loss, teams save a few rounds. That outweighs the further images if these have at most so many numbers,
/// or if a round reads at least that many columns.
const FEW_NUMBERS: usize = 1 << 21;
const MANY_COLUMNS: usize = 80;

/// Whether teams are faster than one basis. The rows and the columns count once for each class.
pub(super) fn pays(rows: usize, columns: usize, classes: usize, is_kinked: bool) -> bool {
    if classes > 1 {
        // A column must take part for all classes or for none. With more, rebuilding `C` would also cost too much.
        return columns <= MOST_TAKEN_AT_ONCE;
    }
    is_kinked || columns >= MANY_COLUMNS || rows * columns <= FEW_NUMBERS
}

/// For each team, the links of the tree that its images cross.
pub(super) fn crossings(network: &Network) -> Vec<usize> {
    let (tree, agents) = (network.rooted_tree(), network.graph.size());
    let (mut behind, mut counts) = (vec![0u8; agents], vec![0; MOST_TEAMS.min(agents)]);
    for &agent in tree.order.iter().rev() {
        let Some(parent) = tree.parent[agent] else { continue };
        let teams = behind[agent] | 1 << team_of(agent, agents);
        behind[parent] |= teams;
        counts.iter_mut().enumerate().for_each(|(team, count)| *count += usize::from(teams >> team & 1));
    }
    counts
}

//! Agents may form teams, each with a basis of its own. A round then adds a direction for each team, where it would add
//! one in all. The teams go by the agents' numbers, so the graph does not change the steps.
//!
//! With several classes a team's direction is one combination of its columns, which joins once for each class.

use std::ops::Range;

/// The most teams. A link carries an image for each team that has an agent behind it.
pub const MOST_TEAMS: usize = 4;
/// The bases have at most this many directions. The small system takes time in their cube.
pub const MOST_DIRECTIONS: usize = 2048;
/// In a wider block, a column whose coefficient rests on a kink takes part only once the gradient calls for it.
pub const MOST_TAKEN_AT_ONCE: usize = 128;

/// The agents of a team.
pub fn members(team: usize, agents: usize) -> Range<usize> {
    let first = |team: usize| (team * agents).div_ceil(MOST_TEAMS.min(agents));
    first(team)..first(team + 1)
}

pub fn team_of(agent: usize, agents: usize) -> usize {
    agent * MOST_TEAMS.min(agents) / agents
}

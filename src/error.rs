//! Every way in which a fit can be refused or cut short.

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{name} must be {expected}, got {value}")]
    Parameter { name: &'static str, expected: &'static str, value: f64 },
    #[error("unknown {kind} {name:?}")]
    Unknown { kind: &'static str, name: String },
    #[error("{what} has length {found}, expected {expected}")]
    Length { what: &'static str, found: usize, expected: usize },
    #[error("the edge ({0}, {1}) does not join two different agents of the graph")]
    Edge(usize, usize),
    #[error("the graph is not connected; its parts are {0:?}")]
    Disconnected(Vec<Vec<usize>>),
    #[error("column {column} of agent {agent} holds NaN, infinity or values whose squares overflow")]
    NonFinite { agent: usize, column: usize },
    /// One of this party's columns, by its position, and what is wrong with it.
    #[error("column {0} {1}")]
    Column(usize, &'static str),
    #[error("{0}")]
    Invalid(String),
    #[error("cannot reserve {0} bytes of working memory")]
    Memory(usize),
    #[error("the fit was interrupted")]
    Interrupted,
    /// A joint run has failed, here or at another party.
    #[error("{0}")]
    Party(String),
    /// Raised by the caller's own code, and handed back untouched.
    #[error("{0}")]
    External(Box<dyn std::error::Error + Send + Sync>),
}

pub fn require(holds: bool, name: &'static str, expected: &'static str, value: f64) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::Parameter { name, expected, value }) }
}

pub fn require_length(what: &'static str, found: usize, expected: usize) -> Result<()> {
    if found == expected { Ok(()) } else { Err(Error::Length { what, found, expected }) }
}

//! Stopping a fit from another thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::error::{Error, Result};

/// A flag that every long loop looks at.
#[derive(Clone, Debug, Default)]
pub struct Interrupt {
    flag: Arc<AtomicBool>,
    poll: Option<fn() -> Result<()>>,
}

impl Interrupt {
    /// For work that no other thread watches. Each check calls `poll`, whose error ends the work.
    pub fn polling(poll: fn() -> Result<()>) -> Self {
        Self { poll: Some(poll), ..Self::default() }
    }

    pub fn raise(&self) {
        self.flag.store(true, Ordering::Relaxed);
    }

    pub fn check(&self) -> Result<()> {
        if self.flag.load(Ordering::Relaxed) {
            Err(Error::Interrupted)
        } else {
            self.poll.map_or(Ok(()), |poll| poll())
        }
    }
}

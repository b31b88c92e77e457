//! Secret random numbers, from the operating system.

use chacha20::ChaCha12Rng;
use rand::SeedableRng;

use crate::error::{Error, Result};

pub fn fill_random(bytes: &mut [u8]) -> Result<()> {
    getrandom::fill(bytes).map_err(|error| Error::Invalid(format!("the system gives no random numbers: {error}")))
}

/// A stream whose seed nobody else knows.
pub fn secret_stream() -> Result<ChaCha12Rng> {
    let mut seed = [0; 32];
    fill_random(&mut seed).map(|()| ChaCha12Rng::from_seed(seed))
}

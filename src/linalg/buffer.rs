use std::ops::{Deref, DerefMut};

use memmap2::MmapMut;

use crate::error::{Error, Result};

const HUGE_PAGE: usize = 2 << 20;

/// Zeroed numbers. A large buffer is mapped, so that its pages cost nothing until they are written, and so that too
/// large a request is an error where `vec!` would abort the process.
#[derive(Debug)]
pub enum Buffer {
    Small(Vec<f64>),
    Mapped(MmapMut, usize),
}

impl Default for Buffer {
    fn default() -> Self {
        Self::Small(Vec::new())
    }
}

pub fn zeros(length: usize) -> Result<Buffer> {
    let bytes = length.saturating_mul(size_of::<f64>());
    if bytes < HUGE_PAGE {
        return Ok(Buffer::Small(vec![0.0; length]));
    }
    // Faulting in small pages would take as long as several rounds. Linux aligns a whole number of huge ones.
    let mapped = bytes.min(usize::MAX / 2).next_multiple_of(HUGE_PAGE);
    let map = MmapMut::map_anon(mapped).map_err(|_| Error::Memory(bytes))?;
    #[cfg(target_os = "linux")]
    map.advise(memmap2::Advice::HugePage).unwrap_or_default();
    Ok(Buffer::Mapped(map, bytes))
}

impl Deref for Buffer {
    type Target = [f64];

    #[inline]
    fn deref(&self) -> &[f64] {
        match self {
            Self::Small(values) => values,
            Self::Mapped(map, bytes) => bytemuck::cast_slice(&map[..*bytes]),
        }
    }
}

impl DerefMut for Buffer {
    #[inline]
    fn deref_mut(&mut self) -> &mut [f64] {
        match self {
            Self::Small(values) => values,
            Self::Mapped(map, bytes) => bytemuck::cast_slice_mut(&mut map[..*bytes]),
        }
    }
}

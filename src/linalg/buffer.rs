use std::alloc::{Layout, alloc_zeroed};

use crate::error::{Error, Result};

/// A large zeroed buffer, whose pages cost nothing until they are written. Too large a request is an error, where
/// `vec!` would abort the process.
pub fn zeros(length: usize) -> Result<Vec<f64>> {
    if length == 0 {
        return Ok(Vec::new());
    }
    let refused = || Error::Memory(length.saturating_mul(size_of::<f64>()));
    let layout = Layout::array::<f64>(length).map_err(|_| refused())?;
    // SAFETY: the layout is not empty.
    let start = unsafe { alloc_zeroed(layout) };
    if start.is_null() {
        return Err(refused());
    }
    #[cfg(target_os = "linux")]
    prefer_huge_pages(start, layout.size());
    // SAFETY: the global allocator gave exactly this layout, and all-zero bits are a valid f64.
    Ok(unsafe { Vec::from_raw_parts(start.cast(), length, length) })
}

/// Faulting in small pages would take as long as several rounds.
#[cfg(target_os = "linux")]
fn prefer_huge_pages(start: *mut u8, bytes: usize) {
    const HUGE_PAGE: usize = 2 << 20;
    if bytes >= 2 * HUGE_PAGE {
        let skipped = start.align_offset(HUGE_PAGE);
        // SAFETY: the range lies within the allocation, and the advice changes none of its contents.
        unsafe { libc::madvise(start.add(skipped).cast(), bytes - skipped, libc::MADV_HUGEPAGE) };
    }
}

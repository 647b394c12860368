//! Each thread's own lists of the small buffers that it has freed.
//!
//! A row of a track is made on one thread and freed on another. mimalloc would send it home, where the next use of
//! it misses the cache.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ptr::NonNull;

use mimalloc::MiMalloc;

/// There is a list for each multiple of the step, up to the largest size.
const STEP: usize = 32;
const LARGEST: usize = 256;
const ALIGNMENT: usize = 16;

/// The buffers in a list, at most: those of a few tracks.
const KEPT: usize = 4096;

/// Each buffer starts with the address of the next.
struct List {
    first: Cell<Option<NonNull<u8>>>,
    len: Cell<usize>,
}

struct Lists([List; LARGEST / STEP]);

thread_local! {
    static LISTS: Lists =
        const { Lists([const { List { first: Cell::new(None), len: Cell::new(0) } }; LARGEST / STEP]) };
}

impl Lists {
    #[inline]
    fn take(&self, size: usize) -> Option<*mut u8> {
        let list = &self.0[size / STEP - 1];
        let buffer = list.first.get()?;
        // SAFETY: `keep` wrote it, and nothing else holds the buffer.
        list.first.set(unsafe { buffer.cast().read() });
        list.len.set(list.len.get() - 1);
        Some(buffer.as_ptr())
    }

    /// # Safety
    ///
    /// As for [`keep`].
    #[inline]
    unsafe fn keep(&self, buffer: *mut u8, size: usize) -> bool {
        let list = &self.0[size / STEP - 1];
        let has_room = list.len.get() < KEPT;
        if has_room {
            // SAFETY: the buffer is ours, and is long enough and aligned for an address.
            unsafe { buffer.cast::<Option<NonNull<u8>>>().write(list.first.replace(NonNull::new(buffer))) };
            list.len.set(list.len.get() + 1);
        }
        has_room
    }
}

impl Drop for Lists {
    fn drop(&mut self) {
        for size in (STEP..=LARGEST).step_by(STEP) {
            while let Some(buffer) = self.take(size) {
                // SAFETY: every buffer in this list has that layout, and nothing else holds it.
                unsafe { MiMalloc.dealloc(buffer, Layout::from_size_align_unchecked(size, ALIGNMENT)) }
            }
        }
    }
}

/// What a buffer is really allocated as, if it is small.
#[inline]
pub(super) fn rounded(layout: Layout) -> Option<Layout> {
    let is_small = (1..=LARGEST).contains(&layout.size()) && layout.align() <= ALIGNMENT;
    is_small.then(|| Layout::from_size_align(layout.size().next_multiple_of(STEP), ALIGNMENT).ok()).flatten()
}

/// The latest that this thread has kept with a layout from [`rounded`].
#[inline]
pub(super) fn take(layout: Layout) -> Option<*mut u8> {
    LISTS.try_with(|lists| lists.take(layout.size())).ok().flatten()
}

/// Tells whether there was room for it.
///
/// # Safety
///
/// - The buffer must come from mimalloc with this layout, and the layout from [`rounded`].
/// - Nothing else may hold it.
#[inline]
pub(super) unsafe fn keep(buffer: *mut u8, layout: Layout) -> bool {
    // SAFETY: the caller vouches for it.
    LISTS.try_with(|lists| unsafe { lists.keep(buffer, layout.size()) }).unwrap_or(false)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_gets_back_the_latest_buffers_of_a_size_and_keeps_only_so_many() {
        let [layout, other] = [162, 128].map(|size| rounded(Layout::array::<u8>(size).unwrap()).unwrap());
        // SAFETY: each buffer is allocated with the layout that it is kept and freed with.
        unsafe {
            let buffers: Vec<*mut u8> = (0..=KEPT).map(|_| MiMalloc.alloc(layout)).collect();
            let kept: Vec<bool> = buffers.iter().map(|&buffer| keep(buffer, layout)).collect();
            assert_eq!(kept.iter().position(|is_kept| !is_kept), Some(KEPT));
            assert_eq!(take(other), None);
            assert!(std::thread::spawn(move || take(layout).is_none()).join().unwrap());
            assert_eq!([take(layout), take(layout)], [Some(buffers[KEPT - 1]), Some(buffers[KEPT - 2])]);
            buffers[KEPT - 2..].iter().for_each(|&buffer| MiMalloc.dealloc(buffer, layout));
        }
    }
}

//! The command's allocator.
//!
//! Packets are made on one thread and freed on another, which the system's allocator is slow at, so this is mimalloc.
//! That spreads large buffers over ever more fresh pages, so the latest to be freed are kept here and used again.
//! Each thread also keeps the small ones that it frees.

mod small;

use std::alloc::{GlobalAlloc, Layout};
use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use mimalloc::MiMalloc;

/// The sizes that are kept, which are rounded up to whole steps.
const STEP: usize = 64 << 10;
const LARGEST: usize = 5 << 20;
const ALIGNMENT: usize = 64;
const KEPT: usize = 32;

/// Fewer are kept of those above this size, such as a track's wave in the tape model.
const LARGE: usize = 2 << 20;
const LARGE_KEPT: usize = 3;

/// `mi_option_purge_delay`, for which the bindings have no name.
const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;

/// mimalloc holds freed pages for a second, in which the search for a format fills some hundred megabytes.
pub(crate) fn return_free_pages_soon() {
    const MILLISECONDS: std::ffi::c_long = 10;
    // SAFETY: it only sets a number, and an earlier value does no harm to a thread that still reads that.
    unsafe { libmimalloc_sys::mi_option_set_default(PURGE_DELAY, MILLISECONDS) }
}

/// The part of the list that has buffers of this size.
fn places_for(size: usize) -> Range<usize> {
    if size > LARGE { KEPT..KEPT + LARGE_KEPT } else { 0..KEPT }
}

/// mimalloc, with the latest large buffers kept.
pub struct Allocator {
    /// The latest last.
    kept: Mutex<[Kept; KEPT + LARGE_KEPT]>,
}

#[derive(Clone, Copy)]
struct Kept {
    address: usize,
    size: usize,
    /// The thread that has freed it, whose core is likely to have it in its cache.
    thread: usize,
}

const FREE_PLACE: Kept = Kept { address: 0, size: 0, thread: 0 };

/// A number that no other running thread has. Unlike a `ThreadId` it needs no allocation.
fn this_thread() -> usize {
    thread_local!(static MARK: u8 = const { 0 });
    MARK.with(|mark| std::ptr::from_ref(mark).addr())
}

/// What a buffer is really allocated as, if it is of a size that is kept.
#[inline]
fn rounded(layout: Layout) -> Option<Layout> {
    if layout.size() < STEP {
        return small::rounded(layout);
    }
    let is_kept = layout.size() <= LARGEST && layout.align() <= ALIGNMENT;
    is_kept.then(|| Layout::from_size_align(layout.size().next_multiple_of(STEP), ALIGNMENT).ok()).flatten()
}

impl Allocator {
    /// One that keeps nothing yet.
    #[expect(clippy::new_without_default, reason = "it is only ever a static")]
    pub const fn new() -> Self {
        Allocator { kept: Mutex::new([FREE_PLACE; KEPT + LARGE_KEPT]) }
    }

    /// One that is kept with a layout from [`rounded`].
    #[inline]
    fn take_any(&self, layout: Layout) -> Option<*mut u8> {
        if layout.size() < STEP { small::take(layout) } else { self.take(layout.size()) }
    }

    fn take(&self, size: usize) -> Option<*mut u8> {
        let kept = &mut self.kept.lock().unwrap_or_else(PoisonError::into_inner)[places_for(size)];
        let thread = this_thread();
        let own = kept.iter().rposition(|kept| kept.size == size && kept.thread == thread);
        let index = own.or_else(|| kept.iter().rposition(|kept| kept.size == size))?;
        kept[..=index].rotate_right(1);
        Some(std::ptr::with_exposed_provenance_mut(std::mem::replace(&mut kept[0], FREE_PLACE).address))
    }

    /// Gives the oldest buffer if there is no longer room for it.
    fn keep(&self, buffer: *mut u8, size: usize) -> Option<(*mut u8, Layout)> {
        let kept = &mut self.kept.lock().unwrap_or_else(PoisonError::into_inner)[places_for(size)];
        let latest = Kept { address: buffer.expose_provenance(), size, thread: this_thread() };
        let Kept { address: oldest, size, .. } = std::mem::replace(&mut kept[0], latest);
        kept.rotate_left(1);
        let layout = Layout::from_size_align(size, ALIGNMENT).ok().filter(|_| size > 0)?;
        Some((std::ptr::with_exposed_provenance_mut(oldest), layout))
    }
}

// SAFETY: every buffer comes from mimalloc and goes back to it with one layout, which is at least what was asked for.
// A kept one has no owner until it is taken, once.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let rounded = rounded(layout);
        let kept = rounded.and_then(|rounded| self.take_any(rounded));
        // SAFETY: the size is not zero, as the caller vouches.
        kept.unwrap_or_else(|| unsafe { MiMalloc.alloc(rounded.unwrap_or(layout)) })
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let rounded = rounded(layout);
        // SAFETY: as above, and a kept buffer is at least as long as was asked for.
        unsafe {
            match rounded.and_then(|rounded| self.take_any(rounded)) {
                Some(kept) => {
                    kept.write_bytes(0, layout.size());
                    kept
                }
                None => MiMalloc.alloc_zeroed(rounded.unwrap_or(layout)),
            }
        }
    }

    #[inline]
    unsafe fn dealloc(&self, buffer: *mut u8, layout: Layout) {
        let freed = match rounded(layout) {
            Some(small) if small.size() < STEP => {
                // SAFETY: it was allocated with this layout, and nothing else holds it.
                unsafe { !small::keep(buffer, small) }.then_some((buffer, small))
            }
            Some(large) => self.keep(buffer, large.size()),
            None => Some((buffer, layout)),
        };
        if let Some((buffer, layout)) = freed {
            // SAFETY: it was allocated with this layout, and nothing else holds it.
            unsafe { MiMalloc.dealloc(buffer, layout) }
        }
    }

    #[inline]
    unsafe fn realloc(&self, buffer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller vouches for the buffer and the new size, and the copy lies within both buffers.
        unsafe {
            let wanted = Layout::from_size_align_unchecked(size, layout.align());
            match (rounded(layout), rounded(wanted)) {
                (None, None) => MiMalloc.realloc(buffer, layout, size),
                (old, new) if old == new => buffer,
                _ => {
                    let new = self.alloc(wanted);
                    if !new.is_null() {
                        new.copy_from_nonoverlapping(buffer, layout.size().min(size));
                        self.dealloc(buffer, layout);
                    }
                    new
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_latest_buffer_is_used_again_and_the_oldest_is_let_go() {
        let allocator = Allocator::new();
        let address = |number: usize| std::ptr::with_exposed_provenance_mut(64 * number);
        assert!((1..=KEPT).all(|number| allocator.keep(address(number), STEP * (1 + number % 2)).is_none()));
        assert_eq!(
            allocator.keep(address(99), 3 * STEP).map(|(oldest, layout)| (oldest, layout.size())),
            Some((address(1), 2 * STEP))
        );
        assert_eq!(
            [STEP, STEP, 4 * STEP].map(|size| allocator.take(size)),
            [Some(address(KEPT)), Some(address(KEPT - 2)), None]
        );
        assert!(allocator.keep(address(100), STEP).is_none());
    }

    #[test]
    fn buffers_keep_their_content_from_any_size_to_any_other_and_zeroed_ones_are_zero() {
        let allocator = Allocator::new();
        let sizes = [1, 32, 33, 256, 257, STEP - 1, STEP, STEP + 1, LARGEST, LARGEST + 1];
        let pairs = sizes.into_iter().flat_map(|from| sizes.map(|to| (from, to)));
        for ((from, to), alignment) in pairs.zip([1, 32, 16, 128, 8, 64, 4].into_iter().cycle()) {
            let [old, new] = [from, to].map(|size| Layout::from_size_align(size, alignment).unwrap());
            // SAFETY: each buffer is used within its layout, and freed once.
            unsafe {
                let buffer = allocator.alloc_zeroed(old);
                assert!(std::slice::from_raw_parts(buffer, from) == vec![0; from]);
                buffer.write_bytes(0xA5, from);
                let buffer = allocator.realloc(buffer, old, to);
                assert!(buffer.addr().is_multiple_of(alignment));
                assert!(std::slice::from_raw_parts(buffer, from.min(to)) == vec![0xA5; from.min(to)]);
                buffer.write_bytes(0x5A, to);
                allocator.dealloc(buffer, new);
            }
        }
    }

    #[test]
    fn the_option_that_is_set_is_the_one_that_waits_a_second() {
        // SAFETY: it only reads a number.
        assert_eq!(unsafe { libmimalloc_sys::mi_option_get(PURGE_DELAY) }, 1000);
    }
}

//! Compiling plain loops for this CPU.

use pulp::Arch;

/// Run `work`, which must be marked `#[inline(always)]`, with the widest registers there are.
///
/// The bound matters: a closure that could be called twice is reached through a function without them.
#[inline(always)]
pub fn vectorised<T>(work: impl FnOnce() -> T) -> T {
    vectorised_on(Arch::new(), work)
}

#[inline(always)]
pub fn vectorised_on<T>(arch: Arch, work: impl FnOnce() -> T) -> T {
    arch.dispatch(work)
}

/// Ask for a cache line that will be read soon.
#[inline(always)]
pub fn prefetch(_address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is only a hint, and never faults whatever the address.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(_address.cast());
    }
}

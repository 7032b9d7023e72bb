//! Instructions that safe Rust cannot ask for.

use std::sync::atomic::AtomicU64;

/// Asks the processor to fetch the line at `address`, which need not be valid.
#[inline]
pub(crate) fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch cannot fault and has no effect that a program can see.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: as above.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly));
    }
    let _ = address;
}

/// A bit for each word whose bits under `mask` are `wanted`. A word that changes meanwhile is
/// judged by any value that it had.
#[inline]
pub(crate) fn matching_words(words: &[AtomicU64; 8], mask: u32, wanted: u32) -> u32 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 has SSE2, and the four loads cover exactly `words`. They are racing
    // copies, like those of `mapping`, and the processor does not tear an aligned word.
    unsafe {
        use std::arch::x86_64::*;
        let (mask, wanted) = (_mm_set1_epi32(mask as i32), _mm_set1_epi32(wanted as i32));
        let four_from = |first: usize| {
            let pair = |first: usize| _mm_loadu_ps(words.as_ptr().add(first).cast());
            let low_halves = _mm_shuffle_ps::<0b10_00_10_00>(pair(first), pair(first + 2));
            let equal = _mm_cmpeq_epi32(_mm_and_si128(_mm_castps_si128(low_halves), mask), wanted);
            _mm_movemask_ps(_mm_castsi128_ps(equal)) as u32
        };
        four_from(0) | four_from(4) << 4
    }
    #[cfg(not(target_arch = "x86_64"))]
    matching_words_one_by_one(words, mask, wanted)
}

#[cfg(any(test, not(target_arch = "x86_64")))]
#[inline]
fn matching_words_one_by_one(words: &[AtomicU64; 8], mask: u32, wanted: u32) -> u32 {
    words.iter().rfold(0, |bits, word| {
        let word = word.load(std::sync::atomic::Ordering::Relaxed);
        bits << 1 | u32::from(word as u32 & mask == wanted)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_ways_of_matching_find_every_mix_of_words() {
        for mix in 0..=u32::from(u8::MAX) {
            let word = |i: usize| 5 << 32 | 0xab00 | if mix >> i & 1 == 1 { 5 } else { 6 };
            let words = std::array::from_fn(|i| AtomicU64::new(word(i)));
            assert_eq!(matching_words(&words, 0xff, 5), mix);
            assert_eq!(matching_words_one_by_one(&words, 0xff, 5), mix);
        }
    }
}

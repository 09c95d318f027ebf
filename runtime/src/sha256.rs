//! SHA-256 of two messages side by side.
//!
//! Each of the CPU's SHA instructions waits for the one before it, so one message leaves them idle half of the time.

#![allow(unsafe_code)]

/// The length of a block of SHA-256, in bytes.
pub const SHA256_BLOCK: usize = 64;

/// Proof that this CPU has the instructions.
#[derive(Clone, Copy)]
pub struct Sha256Pairs(fn([&[u8]; 2]) -> [[u8; 32]; 2]);

impl Sha256Pairs {
    /// Gives `None` on a CPU without the SHA extensions of x86-64.
    pub fn detect() -> Option<Self> {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("sha") && is_x86_feature_detected!("sse4.1") {
            // SAFETY: the CPU has the features that the function is compiled for.
            return Some(Self(|messages| unsafe { x86::hash(messages) }));
        }
        None
    }

    /// Pads the message that lies in `buffer` from `start` on, as the standard asks.
    #[inline]
    pub fn pad(buffer: &mut Vec<u8>, start: usize) {
        let len = buffer.len() - start;
        buffer.push(0x80);
        buffer.resize(start + (len + 9).next_multiple_of(SHA256_BLOCK) - 8, 0);
        buffer.extend_from_slice(&(8 * len as u64).to_be_bytes());
    }

    /// The hashes of two padded messages of one length.
    #[inline]
    pub fn hash(self, messages: [&[u8]; 2]) -> [[u8; 32]; 2] {
        assert!(messages[0].len() == messages[1].len() && messages[0].len().is_multiple_of(SHA256_BLOCK));
        self.0(messages)
    }
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::{
        __m128i, _mm_add_epi32, _mm_alignr_epi8, _mm_set_epi64x, _mm_sha256msg1_epu32, _mm_sha256msg2_epu32,
        _mm_sha256rnds2_epu32, _mm_shuffle_epi8, _mm_shuffle_epi32, _mm_unpackhi_epi64, _mm_unpacklo_epi64,
    };
    use std::mem::transmute;

    use super::SHA256_BLOCK;

    /// The first 32 bits after the point of the `degree`-th root of each of the first primes. FIPS 180-4 defines the initial
    /// state and the round constants so.
    const fn roots_of_primes<const COUNT: usize>(degree: u32) -> [u32; COUNT] {
        let (mut roots, mut found, mut candidate) = ([0; COUNT], 0, 2u128);
        while found < COUNT {
            let mut divisor = 2;
            while candidate % divisor != 0 {
                divisor += 1;
            }
            if divisor == candidate {
                let (mut root, mut bit) = (0u128, 1 << 36);
                while bit > 0 {
                    if (root + bit).pow(degree) <= candidate << (32 * degree) {
                        root += bit;
                    }
                    bit >>= 1;
                }
                roots[found] = root as u32;
                found += 1;
            }
            candidate += 1;
        }
        roots
    }

    // SAFETY: both types are plain bytes of one size.
    const ROUND_CONSTANTS: [__m128i; 16] = unsafe { transmute(roots_of_primes::<64>(3)) };

    /// The instructions want the eight words of the state in this order.
    const INITIAL_STATE: [__m128i; 2] = {
        let [a, b, c, d, e, f, g, h] = roots_of_primes(2);
        // SAFETY: likewise.
        unsafe { transmute([f, e, b, a, h, g, d, c]) }
    };

    #[target_feature(enable = "sha,sse4.1")]
    pub(super) fn hash(messages: [&[u8]; 2]) -> [[u8; 32]; 2] {
        let mut states = [INITIAL_STATE; 2];
        let [left, right] = messages.map(|message| message.as_chunks::<SHA256_BLOCK>().0);
        for (left, right) in left.iter().zip(right) {
            let before = states;
            let mut words = [load(left), load(right)];
            macro_rules! rounds {
                ($($step:literal)*) => {$(
                    four_rounds::<$step>(&mut states[0], &mut words[0]);
                    four_rounds::<$step>(&mut states[1], &mut words[1]);
                )*};
            }
            rounds!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15);
            for (half, old) in states.as_flattened_mut().iter_mut().zip(before.as_flattened()) {
                *half = _mm_add_epi32(*half, *old);
            }
        }
        [digest(states[0]), digest(states[1])]
    }

    /// A block's sixteen big-endian words.
    #[inline]
    #[target_feature(enable = "sha,sse4.1")]
    fn load(block: &[u8; SHA256_BLOCK]) -> [__m128i; 4] {
        // SAFETY: both types are plain bytes of one size.
        let [a, b, c, d] = unsafe { transmute::<[u8; SHA256_BLOCK], [__m128i; 4]>(*block) };
        let swap = _mm_set_epi64x(0x0c0d_0e0f_0809_0a0b, 0x0405_0607_0001_0203);
        [_mm_shuffle_epi8(a, swap), _mm_shuffle_epi8(b, swap), _mm_shuffle_epi8(c, swap), _mm_shuffle_epi8(d, swap)]
    }

    /// `words` is a ring of the last sixteen words of the message schedule.
    #[inline]
    #[target_feature(enable = "sha,sse4.1")]
    fn four_rounds<const STEP: usize>([abef, cdgh]: &mut [__m128i; 2], words: &mut [__m128i; 4]) {
        if STEP >= 4 {
            let [oldest, older, newer, newest] = [0, 1, 2, 3].map(|age| words[(STEP + age) % 4]);
            let partial = _mm_add_epi32(_mm_sha256msg1_epu32(oldest, older), _mm_alignr_epi8::<4>(newest, newer));
            words[STEP % 4] = _mm_sha256msg2_epu32(partial, newest);
        }
        let input = _mm_add_epi32(words[STEP % 4], ROUND_CONSTANTS[STEP]);
        *cdgh = _mm_sha256rnds2_epu32(*cdgh, *abef, input);
        *abef = _mm_sha256rnds2_epu32(*abef, *cdgh, _mm_shuffle_epi32::<0b1110>(input));
    }

    #[inline]
    #[target_feature(enable = "sha,sse4.1")]
    fn digest([abef, cdgh]: [__m128i; 2]) -> [u8; 32] {
        let reverse = _mm_set_epi64x(0x0001_0203_0405_0607, 0x0809_0a0b_0c0d_0e0f);
        let first = _mm_shuffle_epi8(_mm_unpackhi_epi64(cdgh, abef), reverse);
        let second = _mm_shuffle_epi8(_mm_unpacklo_epi64(cdgh, abef), reverse);
        // SAFETY: both types are plain bytes of one size.
        unsafe { transmute([first, second]) }
    }
}

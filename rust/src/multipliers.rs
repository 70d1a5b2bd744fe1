//! The bootstrap's random numbers. Changing anything here changes what a seed means: do not.
//!
//! Unit u reads the ChaCha8 keystream whose key is the seed (8 little-endian bytes, then zeros) and whose
//! stream number is u. Draw b is then
//! - Rademacher: bit b of the stream, from the low bit of each byte up, where 1 means +1;
//! - normal: the normal quantile of (k + 1/2) / 2^52, for the top 52 bits k of 64-bit word b;
//! - resampled: row floor(n x / 2^64), for 64-bit word b as x.

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

#[derive(Clone, Copy)]
pub struct Generator {
    seed: u64,
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self { seed }
    }

    pub fn seed(&self) -> u64 {
        self.seed
    }

    pub fn stream(&self, unit: usize, word: usize) -> ChaCha8Rng {
        let mut key = [0; 32];
        key[..8].copy_from_slice(&self.seed.to_le_bytes());
        let mut stream = ChaCha8Rng::from_seed(key);
        stream.set_stream(unit as u64);
        if word > 0 {
            stream.set_word_pos(word as u128);
        }
        stream
    }

    pub fn signs(&self, unit: usize, first_draw: usize, out: &mut [f64]) {
        let skip = first_draw % 32;
        let mut bits = vec![0; (skip + out.len()).div_ceil(8)];
        self.stream(unit, first_draw / 32).fill_bytes(&mut bits);
        for (bit, sign) in (skip..).zip(out) {
            *sign = f64::from(bits[bit / 8] >> (bit % 8) & 1) * 2.0 - 1.0;
        }
    }

    pub fn normals(&self, unit: usize, first_draw: usize, out: &mut [f64]) {
        let mut stream = self.stream(unit, 2 * first_draw);
        out.fill_with(|| normal_quantile(((stream.next_u64() >> 12) as f64 + 0.5) / (1u64 << 52) as f64));
    }

    /// Row numbers below `n_rows`, as floats.
    pub fn rows(&self, unit: usize, first_draw: usize, n_rows: usize, out: &mut [f64]) {
        let mut stream = self.stream(unit, 2 * first_draw);
        out.fill_with(|| ((u128::from(stream.next_u64()) * n_rows as u128) >> 64) as u64 as f64);
    }
}

/// Algorithm AS 241 (Wichura, 1988, Applied Statistics 37). `libm` has the same logarithm on every platform.
pub fn normal_quantile(p: f64) -> f64 {
    let ratio = |[top, bottom]: &[[f64; 8]; 2], x: f64| {
        let horner = |terms: &[f64; 8]| terms[1..].iter().fold(terms[0], |sum, term| sum * x + term);
        horner(top) / horner(bottom)
    };
    let q = p - 0.5;
    if q.abs() <= 0.425 {
        return q * ratio(&CENTRE, 0.180625 - q * q);
    }
    let r = (-libm::log(p.min(1.0 - p))).sqrt();
    if r <= 5.0 { ratio(&TAIL, r - 1.6) } else { ratio(&FAR_TAIL, r - 5.0) }.copysign(q)
}

const CENTRE: [[f64; 8]; 2] = [
    [
        2509.0809287301227,
        33430.57558358813,
        67265.7709270087,
        45921.95393154987,
        13731.69376550946,
        1971.5909503065513,
        133.14166789178438,
        3.3871328727963665,
    ],
    [
        5226.495278852854,
        28729.085735721943,
        39307.89580009271,
        21213.794301586597,
        5394.196021424751,
        687.1870074920579,
        42.31333070160091,
        1.0,
    ],
];
const TAIL: [[f64; 8]; 2] = [
    [
        0.0007745450142783414,
        0.022723844989269184,
        0.2417807251774506,
        1.2704582524523684,
        3.6478483247632045,
        5.769497221460691,
        4.630337846156546,
        1.4234371107496835,
    ],
    [
        1.0507500716444169e-09,
        0.0005475938084995345,
        0.015198666563616457,
        0.14810397642748008,
        0.6897673349851,
        1.6763848301838038,
        2.053191626637759,
        1.0,
    ],
];
const FAR_TAIL: [[f64; 8]; 2] = [
    [
        2.0103343992922881e-07,
        2.7115555687434876e-05,
        0.0012426609473880784,
        0.026532189526576124,
        0.29656057182850487,
        1.7848265399172913,
        5.463784911164114,
        6.657904643501103,
    ],
    [
        2.0442631033899397e-15,
        1.421511758316446e-07,
        1.8463183175100548e-05,
        0.0007868691311456133,
        0.014875361290850615,
        0.1369298809227358,
        0.599832206555888,
        1.0,
    ],
];

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_quantile_inverts_the_distribution_function() {
        for p in [1e-16, 1e-12, 1e-6, 0.01, 0.074, 0.076, 0.3, 0.5, 0.8, 0.999] {
            let back = 0.5 * libm::erfc(-normal_quantile(p) / 2f64.sqrt());
            assert!((back / p - 1.0).abs() < 1e-12, "{p}");
        }
    }

    #[test]
    fn a_draw_does_not_depend_on_where_the_batch_starts() {
        let generator = Generator::new(7);
        for fill in [Generator::signs, Generator::normals] {
            let (mut whole, mut tail) = (vec![0.0; 3000], vec![0.0; 867]);
            fill(&generator, 5, 0, &mut whole);
            fill(&generator, 5, 2133, &mut tail);
            assert_eq!(whole[2133..], tail);
        }
    }
}

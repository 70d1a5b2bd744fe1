//! Short rows of numbers that fit SIMD registers, aligned so that they never straddle a cache line.

use std::array::from_fn;
use std::ops::Mul;

use bytemuck::{Pod, Zeroable};
use pulp::{Arch, Simd};

pub trait Lane: Copy + Default + Send + Sync {
    fn plus<S: Simd>(self, simd: S, other: Self) -> Self;

    fn negated(self) -> Self;

    /// The path for this lane, on a CPU whose best is `best`.
    fn path(best: Arch) -> Arch {
        best
    }
}

/// Eight fixed-point numbers. Integer sums are exact, and on wide registers faster than those of floats.
#[derive(Clone, Copy, Default, PartialEq, Pod, Zeroable)]
#[repr(C, align(64))]
pub struct Eight(pub [i64; 8]);

impl Lane for Eight {
    #[inline(always)]
    fn plus<S: Simd>(mut self, simd: S, other: Self) -> Self {
        for (a, b) in S::as_mut_simd_i64s(&mut self.0).0.iter_mut().zip(S::as_simd_i64s(&other.0).0) {
            *a = simd.add_i64s(*a, *b);
        }
        self
    }

    #[inline(always)]
    fn negated(self) -> Self {
        Self(self.0.map(|value| -value))
    }
}

/// Sixteen shorter ones. Their sums wrap, so only a final total has to fit.
#[derive(Clone, Copy, Default, PartialEq, Pod, Zeroable)]
#[repr(C, align(64))]
pub struct Sixteen(pub [i32; 16]);

impl Lane for Sixteen {
    #[inline(always)]
    fn plus<S: Simd>(mut self, simd: S, other: Self) -> Self {
        for (a, b) in S::as_mut_simd_i32s(&mut self.0).0.iter_mut().zip(S::as_simd_i32s(&other.0).0) {
            *a = simd.add_i32s(*a, *b);
        }
        self
    }

    #[inline(always)]
    fn negated(self) -> Self {
        Self(self.0.map(i32::wrapping_neg))
    }
}

/// Eight of the shorter numbers, for a matrix of at most four columns. Half as many bytes are looked up.
#[derive(Clone, Copy, Default, PartialEq, Pod, Zeroable)]
#[repr(C, align(32))]
pub struct Narrow([[i32; 4]; 2]);

impl Lane for Narrow {
    #[inline(always)]
    fn plus<S: Simd>(mut self, simd: S, other: Self) -> Self {
        let (sums, terms) = (S::as_mut_simd_i32s(self.0.as_flattened_mut()).0, other.0.as_flattened());
        sums.iter_mut().zip(S::as_simd_i32s(terms).0).for_each(|(a, b)| *a = simd.add_i32s(*a, *b));
        self
    }

    #[inline(always)]
    fn negated(self) -> Self {
        Self(self.0.map(|layer| layer.map(i32::wrapping_neg)))
    }

    fn path(best: Arch) -> Arch {
        Four::path(best)
    }
}

/// A lane of fixed-point numbers, which holds one tile of eight for each of `LAYERS` layers.
pub trait Fixed: Lane {
    const LAYERS: usize;

    /// The value of one step, for terms with these sums of sizes and of squares.
    fn step(sizes: f64, squares: f64) -> f64;

    fn set(&mut self, layer: usize, steps: [f64; 8]);

    fn get(&self, layer: usize) -> [f64; 8];
}

impl Fixed for Eight {
    const LAYERS: usize = 1;

    /// No signed sum can overflow, and its rounding error is that of floating point.
    fn step(sizes: f64, _: f64) -> f64 {
        sizes / (1u64 << 62) as f64
    }

    #[inline(always)]
    fn set(&mut self, _: usize, steps: [f64; 8]) {
        self.0 = steps.map(|value| value as i64);
    }

    #[inline(always)]
    fn get(&self, _: usize) -> [f64; 8] {
        self.0.map(|value| value as f64)
    }
}

impl Fixed for Sixteen {
    const LAYERS: usize = 2;

    /// By Hoeffding's inequality, a signed sum exceeds 12 times its spread with a probability under 1e-30.
    fn step(sizes: f64, squares: f64) -> f64 {
        sizes.min(12.0 * squares.sqrt()) / 2.1e9
    }

    #[inline(always)]
    fn set(&mut self, layer: usize, steps: [f64; 8]) {
        self.0.as_chunks_mut().0[layer] = steps.map(rounded);
    }

    #[inline(always)]
    fn get(&self, layer: usize) -> [f64; 8] {
        self.0.as_chunks::<8>().0[layer].map(f64::from)
    }
}

impl Fixed for Narrow {
    const LAYERS: usize = 2;

    fn step(sizes: f64, squares: f64) -> f64 {
        Sixteen::step(sizes, squares)
    }

    #[inline(always)]
    fn set(&mut self, layer: usize, steps: [f64; 8]) {
        self.0[layer] = from_fn(|k| rounded(steps[k]));
    }

    #[inline(always)]
    fn get(&self, layer: usize) -> [f64; 8] {
        from_fn(|k| self.0[layer].get(k).map_or(0.0, |&value| value.into()))
    }
}

/// Adding 1.5 * 2^52 rounds a small number to a whole one, and leaves that in the low bits.
#[inline(always)]
fn rounded(value: f64) -> i32 {
    (value + (3u64 << 51) as f64).to_bits() as i32
}

/// Four floats, which `by_cell` fills with two variables and D times each.
#[derive(Clone, Copy, Default, PartialEq, Pod, Zeroable)]
#[repr(C, align(32))]
pub struct Four(pub [f64; 4]);

impl Lane for Four {
    #[inline(always)]
    fn plus<S: Simd>(mut self, simd: S, other: Self) -> Self {
        assert!(size_of::<S::f64s>() <= size_of::<Self>(), "`path` picks registers that fit");
        for (a, b) in S::as_mut_simd_f64s(&mut self.0).0.iter_mut().zip(S::as_simd_f64s(&other.0).0) {
            *a = simd.add_f64s(*a, *b);
        }
        self
    }

    #[inline(always)]
    fn negated(self) -> Self {
        self * -1.0
    }

    fn path(best: Arch) -> Arch {
        #[cfg(target_arch = "x86_64")]
        if let Arch::V4(wide) = best {
            return Arch::V3(*wide);
        }
        best
    }
}

impl Mul<f64> for Four {
    type Output = Self;

    #[inline(always)]
    fn mul(self, factor: f64) -> Self {
        Self(self.0.map(|value| value * factor))
    }
}

//! The Rademacher signs of many units at once, as bits. `multipliers` defines them.

use std::array::from_fn;

use bytemuck::cast_slice;
use pulp::{Arch, Simd, WithSimd};

use crate::multipliers::Generator;

/// Draws in one block of the keystream.
pub const BLOCK: usize = 512;
/// Blocks that are made side by side.
pub const LANES: usize = 16;

/// One word of each of `LANES` blocks.
pub type Words = [u32; LANES];

const _: () = assert!(cfg!(target_endian = "little"), "words are read as bytes");

/// Block `numbers[lane]` of unit `units[lane]` in each lane.
#[inline(never)]
pub fn blocks(generator: &Generator, units: &[u64; LANES], numbers: &[u64; LANES], out: &mut [Words; 16]) {
    Arch::new().dispatch(ChaCha8 { seed: generator.seed(), units, numbers, out });
}

/// The loop over lanes is left to the compiler to vectorise.
struct ChaCha8<'a> {
    seed: u64,
    units: &'a [u64; LANES],
    numbers: &'a [u64; LANES],
    out: &'a mut [Words; 16],
}

impl WithSimd for ChaCha8<'_> {
    type Output = ();

    #[inline(always)]
    #[allow(clippy::needless_range_loop)]
    fn with_simd<S: Simd>(self, _: S) {
        let mut halves = [[0; LANES]; 4];
        for lane in 0..LANES {
            (halves[0][lane], halves[1][lane]) =
                (self.numbers[lane] as u32, (self.numbers[lane] >> 32) as u32);
            (halves[2][lane], halves[3][lane]) = (self.units[lane] as u32, (self.units[lane] >> 32) as u32);
        }
        for lane in 0..LANES {
            let mut start = [0; 16];
            (start[0], start[1], start[2], start[3]) = (0x6170_7865, 0x3320_646e, 0x7962_2d32, 0x6b20_6574);
            (start[4], start[5]) = (self.seed as u32, (self.seed >> 32) as u32);
            (start[12], start[13]) = (halves[0][lane], halves[1][lane]);
            (start[14], start[15]) = (halves[2][lane], halves[3][lane]);
            let end = double_round(double_round(double_round(double_round(start))));
            for word in 0..16 {
                self.out[word][lane] = end[word].wrapping_add(start[word]);
            }
        }
    }
}

#[inline(always)]
fn double_round(mut x: [u32; 16]) -> [u32; 16] {
    quarter_round::<0, 4, 8, 12>(&mut x);
    quarter_round::<1, 5, 9, 13>(&mut x);
    quarter_round::<2, 6, 10, 14>(&mut x);
    quarter_round::<3, 7, 11, 15>(&mut x);
    quarter_round::<0, 5, 10, 15>(&mut x);
    quarter_round::<1, 6, 11, 12>(&mut x);
    quarter_round::<2, 7, 8, 13>(&mut x);
    quarter_round::<3, 4, 9, 14>(&mut x);
    x
}

#[inline(always)]
fn quarter_round<const A: usize, const B: usize, const C: usize, const D: usize>(x: &mut [u32; 16]) {
    for [first, second] in [[16, 12], [8, 7]] {
        x[A] = x[A].wrapping_add(x[B]);
        x[D] = (x[D] ^ x[A]).rotate_left(first);
        x[C] = x[C].wrapping_add(x[D]);
        x[B] = (x[B] ^ x[C]).rotate_left(second);
    }
}

/// The signs of 32 draws for the tables of 8 units. Byte 64 k + 4 t + b is that of table t in draw 8 b + k, and
/// its bit i belongs to the table's unit i.
pub type Run = [u8; 7 * 64 + 4 * MOST_TABLES];
const MOST_TABLES: usize = 8;

/// The signs of up to 64 units, eight to a byte.
#[derive(Default)]
pub struct Signs {
    /// Sheets of 16 words, and then one row of padding. A sheet's lanes are by block and then by table.
    rows: Vec<[Words; 8]>,
    lanes_per_block: usize,
    /// Words of the first block that come before the first draw.
    skipped: usize,
}

impl Signs {
    /// Draw the signs of `units`. `first_draw` is a multiple of 32.
    pub fn draw(
        &mut self,
        generator: &Generator,
        units: impl Iterator<Item = usize>,
        first_draw: usize,
        n_draws: usize,
    ) {
        assert_eq!(first_draw % 32, 0);
        let (mut all, mut count) = ([0; 8 * MOST_TABLES], 0usize);
        for unit in units {
            all[count] = unit as u64;
            count += 1;
        }
        let width = count.div_ceil(8).next_power_of_two();
        (self.lanes_per_block, self.skipped) = (width, first_draw % BLOCK / 32);
        let n_sheets = ((first_draw % BLOCK + n_draws).div_ceil(BLOCK) * width).div_ceil(LANES);
        self.rows.resize(16 * n_sheets + 1, [[0; LANES]; 8]);
        let units: [[u64; LANES]; 8] = from_fn(|bit| from_fn(|lane| all[8 * (lane & (width - 1)) + bit]));
        let mut plain = [[[0; LANES]; 16]; 8];
        for (index, sheet) in self.rows.chunks_exact_mut(16).enumerate() {
            let numbers =
                from_fn(|lane| (first_draw / BLOCK + ((index * LANES + lane) >> width.ilog2())) as u64);
            for (units, out) in units.iter().zip(&mut plain).take(count) {
                blocks(generator, units, &numbers, out);
            }
            Arch::new().dispatch(Transpose(&plain, sheet));
        }
    }

    /// Draws 32 `index` and on, counted from the first that was drawn.
    #[inline(always)]
    pub fn run(&self, index: usize) -> &Run {
        let word = self.skipped + index;
        let lane = word / 16 * self.lanes_per_block;
        let bytes: &[u8] = cast_slice(&self.rows[lane / LANES * 16 + word % 16..][..2]);
        bytes[4 * (lane % LANES)..].first_chunk().expect("padded")
    }
}

/// Transpose the 8-by-8 bit matrix that the same byte of eight blocks forms.
struct Transpose<'a>(&'a [[Words; 16]; 8], &'a mut [[Words; 8]]);

impl WithSimd for Transpose<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        for (word, row) in (0..16).zip(self.1) {
            for part in 0..LANES / S::U32_LANES {
                let mut x = [simd.splat_u32s(0); 8];
                for (x, plain) in x.iter_mut().zip(self.0) {
                    *x = S::as_simd_u32s(&plain[word]).0[part];
                }
                swap_bits::<S, 1>(simd, &mut x, [0, 2, 4, 6], 0x5555_5555);
                swap_bits::<S, 2>(simd, &mut x, [0, 1, 4, 5], 0x3333_3333);
                swap_bits::<S, 4>(simd, &mut x, [0, 1, 2, 3], 0x0F0F_0F0F);
                for (out, x) in row.iter_mut().zip(x) {
                    S::as_mut_simd_u32s(out).0[part] = x;
                }
            }
        }
    }
}

#[inline(always)]
fn swap_bits<S: Simd, const SHIFT: usize>(simd: S, words: &mut [S::u32s; 8], lows: [usize; 4], mask: u32) {
    let (shift, mask) = (simd.splat_u32s(SHIFT as u32), simd.splat_u32s(mask));
    for low in lows {
        let differing = simd.xor_u32s(simd.wrapping_dyn_shr_u32s(words[low], shift), words[low + SHIFT]);
        let swap = simd.and_u32s(differing, mask);
        words[low] = simd.xor_u32s(words[low], simd.wrapping_dyn_shl_u32s(swap, shift));
        words[low + SHIFT] = simd.xor_u32s(words[low + SHIFT], swap);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bits_are_those_of_the_generator_from_any_draw_on() {
        let generator = Generator::new(0x1234_5678_9abc_def0);
        for (n_units, first) in [(1, 0), (9, 480), (23, 1 << 20), (64, 96)] {
            let (unit, mut signs) = (|i: usize| i * 0x7fff_fff1, Signs::default());
            signs.draw(&generator, (0..n_units).map(unit), first, 2500);
            for i in 0..n_units {
                let mut expected = vec![0.0; 2500];
                generator.signs(unit(i), first, &mut expected);
                for (draw, sign) in expected.into_iter().enumerate() {
                    let byte = signs.run(draw / 32)[64 * (draw % 8) + 4 * (i / 8) + draw % 32 / 8];
                    assert_eq!(byte >> (i % 8) & 1 == 1, sign > 0.0);
                }
            }
        }
    }
}

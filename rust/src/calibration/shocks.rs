//! The calibration's random numbers. Changing anything here changes what a seed means: do not.
//!
//! A *source* is a list of independent shocks: source 0 has one for each row, and each part of the errors that rows
//! share has a source of its own. Draw b of source s reads the seed's ChaCha8 stream number 2^63 + 2^48 s + b. Its
//! shock i is the normal quantile of (k + 1/2) / 2^16, rounded to 32 bits, for the little-endian 16-bit word i as k.
//! A table of these quantiles is ten times as fast as the multipliers' normals, and a draw needs one for every row.

use std::array::from_fn;
use std::sync::LazyLock;

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::Rng;

use super::DRAWS;
use crate::multipliers::{Generator, normal_quantile};

const LEVELS: usize = 1 << 16;
/// Shocks that are read from a stream at one time. It must be even, since a stream yields 32 bits at once.
const BUFFER: usize = 256;

static QUANTILES: LazyLock<Box<[f32; LEVELS]>> = LazyLock::new(|| {
    let quantile = |level| normal_quantile((level as f64 + 0.5) / LEVELS as f64) as f32;
    (0..LEVELS).map(quantile).collect::<Vec<_>>().try_into().expect("one for each level")
});

/// The shocks of one source in order, for `DRAWS` consecutive draws side by side.
pub struct Shocks {
    streams: [ChaCha8Rng; DRAWS],
    words: [[[u8; 2]; BUFFER]; DRAWS],
    place: usize,
    quantiles: &'static [f32; LEVELS],
}

impl Shocks {
    pub fn new(generator: Generator, source: usize, first_draw: usize) -> Self {
        let streams = from_fn(|draw| generator.stream((1 << 63) + (source << 48) + first_draw + draw, 0));
        Self { streams, words: [[[0; 2]; BUFFER]; DRAWS], place: BUFFER, quantiles: &QUANTILES }
    }

    #[inline(always)]
    pub fn take(&mut self) -> [f64; DRAWS] {
        if self.place == BUFFER {
            for (stream, words) in self.streams.iter_mut().zip(&mut self.words) {
                stream.fill_bytes(words.as_flattened_mut());
            }
            self.place = 0;
        }
        let place = self.place % BUFFER;
        self.place += 1;
        from_fn(|draw| f64::from(self.quantiles[usize::from(u16::from_le_bytes(self.words[draw][place]))]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_table_has_mean_zero_and_variance_one() {
        let moment = |power| QUANTILES.iter().map(|&z| f64::from(z).powi(power)).sum::<f64>() / LEVELS as f64;
        assert!(moment(1).abs() < 1e-9 && (moment(2) - 1.0).abs() < 1e-4 && (moment(4) - 3.0).abs() < 2e-3);
    }

    #[test]
    fn a_draw_does_not_depend_on_where_the_batch_starts() {
        let [mut early, mut late] = [0, 3].map(|first| Shocks::new(Generator::new(7), 1, first));
        for _ in 0..3 * BUFFER {
            assert_eq!(early.take()[3..], late.take()[..DRAWS - 3]);
        }
    }
}

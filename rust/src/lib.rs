//! The numeric core of ivboot: Xi and its row sums, the debiasing, and the seeded bootstrap.
//!
//! Work is cut into pieces by the size of the data alone and the pieces are added in a fixed order,
//! so the number of threads changes no bit of a result.

pub mod bootstrap;
pub mod calibration;
pub mod design;
pub mod leave_out;
pub mod linalg;
pub mod multipliers;
pub mod signs;
pub mod sparse;
pub mod watch;
pub mod xi;

#[cfg(feature = "python")]
mod bindings;
#[cfg(test)]
mod testing;

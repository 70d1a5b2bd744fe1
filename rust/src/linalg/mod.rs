//! Matrices and their products. Nothing here knows of a design.

pub mod blocks;
pub mod dense;
pub mod lists;
pub mod matrices;
pub mod simd;
mod small;

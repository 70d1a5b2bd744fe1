//! Projections on sparse columns X, through a multifrontal factorisation of X'X.
//!
//! The columns of one unit form a clique, so they all lie in one dense *front* of the elimination tree. A pass
//! up the tree gathers X'SX from the units, and a pass down hands each unit its block of X Y X'. So no matrix is
//! ever needed outside the pattern of the factor.

pub mod cholesky;
pub mod elements;
pub mod levels;
pub mod ordering;
pub mod products;
pub mod tree;
mod twigs;
mod walk;

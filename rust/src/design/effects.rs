//! The projection P_F on the absorbed columns F.

use std::sync::{Arc, Mutex};

use ndarray::Array2;

use crate::sparse::cholesky::Cholesky;
use crate::sparse::levels::Levels;
use crate::sparse::products::{Inverse, Middle};
use crate::sparse::tree::Tree;

/// Inverses that are kept: one without a penalty and one at the chosen penalty, in practice.
const KEPT: usize = 2;

/// Sparse columns with their symbolic factorisation, and the numeric ones that were used last.
pub struct Fronts {
    pub tree: Tree,
    /// Each column's penalty at a ridge of one; zero for a control.
    pub penalty: Vec<f64>,
    kept: Mutex<Vec<(f64, Arc<Inverse>)>>,
}

impl Fronts {
    pub fn new(tree: Tree, penalty: Vec<f64>) -> Self {
        Self { tree, penalty, kept: Mutex::default() }
    }

    /// An infinite ridge leaves only the controls.
    pub fn inverse(&self, ridge: f64) -> Arc<Inverse> {
        let known = self.kept.lock().expect("never poisoned").iter().find(|kept| kept.0 == ridge).cloned();
        let inverse = known.map_or_else(|| Arc::new(self.fresh_inverse(ridge)), |kept| kept.1);
        if !crate::watch::stopped() {
            let mut kept = self.kept.lock().expect("never poisoned");
            kept.retain(|kept| kept.0 != ridge);
            kept.insert(0, (ridge, Arc::clone(&inverse)));
            kept.truncate(KEPT);
        }
        inverse
    }

    pub fn fresh_inverse(&self, ridge: f64) -> Inverse {
        let penalty: Vec<_> =
            self.penalty.iter().map(|&unit| if unit > 0.0 { unit * ridge } else { 0.0 }).collect();
        Inverse::new(&self.tree, Cholesky::new(&self.tree, &penalty))
    }
}

pub enum Effects {
    Orthonormal(Levels),
    Factorised(Fronts),
}

impl Effects {
    /// The inverse of F'F times `sums`.
    pub fn solve(&self, sums: Array2<f64>) -> Array2<f64> {
        match self {
            Self::Orthonormal(_) => sums,
            Self::Factorised(fronts) => fronts.inverse(0.0).factor.solve(&fronts.tree, sums.view()),
        }
    }

    /// The diagonal blocks of P_F.
    pub fn leverage(&self) -> Vec<f64> {
        match self {
            Self::Orthonormal(levels) => levels.spread(&levels.identity()),
            Self::Factorised(fronts) => fronts.inverse(0.0).leverage.clone(),
        }
    }

    /// The diagonal blocks of P_F S P_F.
    pub fn sandwich(&self, blocks: &[f64]) -> Vec<f64> {
        match self {
            Self::Orthonormal(levels) => levels.spread(&levels.gram(blocks)),
            Self::Factorised(fronts) => fronts.inverse(0.0).sandwich(&fronts.tree, Middle::Blocks(blocks)),
        }
    }

    /// Blocks with the traces of the diagonal blocks of P_F S P_F S P_F.
    pub fn triple(&self, blocks: &[f64]) -> Vec<f64> {
        match self {
            Self::Orthonormal(levels) => levels.spread(&levels.square(&levels.gram(blocks))),
            Self::Factorised(fronts) => fronts.inverse(0.0).triple(&fronts.tree, blocks),
        }
    }
}

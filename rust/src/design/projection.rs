//! The ridge projection P on the partialled instruments, times a scale.

use std::sync::Arc;

use ndarray::Array1;
use rayon::prelude::*;

use super::Design;
use super::effects::Fronts;
use crate::linalg::dense::add_all;
use crate::sparse::products::{Inverse, Middle};

/// Stands for `scale` times the projection P at this ridge.
#[derive(Clone, Copy)]
pub struct ScaledRidge {
    pub ridge: f64,
    pub scale: f64,
}

pub enum Form<'a> {
    /// P = U diag(w) U'.
    Spectral(Array1<f64>),
    /// P = H - P_W, where H is the projection on the controls and the penalised instruments together.
    Factorised(&'a Fronts, Arc<Inverse>),
}

pub struct Projection<'a, 'b> {
    pub design: &'b Design<'a>,
    penalty: ScaledRidge,
    form: Form<'a>,
    /// D, the diagonal blocks of P.
    pub blocks: Vec<f64>,
}

impl<'a, 'b> Projection<'a, 'b> {
    /// `control_leverage` has the blocks of h, which a factorised design needs unless its clusters cross.
    pub fn new(design: &'b Design<'a>, control_leverage: Option<&[f64]>, penalty: ScaledRidge) -> Self {
        let Some(fronts) = design.joint else {
            let shrinkage = design.shrinkage(penalty);
            let blocks = design.spread(design.projection_blocks(&shrinkage));
            return Self { design, penalty, form: Form::Spectral(shrinkage), blocks };
        };
        let inverse = fronts.inverse(penalty.ridge);
        let mut blocks = match &design.crossing {
            Some(crossing) => crossing.blocks(design, &fronts.tree, &inverse.factor),
            None => add_all(inverse.leverage.clone(), -1.0, control_leverage.expect("h is stored")),
        };
        blocks.par_iter_mut().for_each(|entry| *entry *= penalty.scale);
        Self { design, penalty, form: Form::Factorised(fronts, inverse), blocks }
    }

    /// The sum of the squared entries of P.
    pub fn squared_norm(&self) -> f64 {
        match &self.form {
            Form::Spectral(shrinkage) => shrinkage.dot(shrinkage),
            Form::Factorised(..) => self.squared_traces().iter().sum(),
        }
    }

    /// For each unit, the trace of its block of P^2.
    pub fn squared_traces(&self) -> Vec<f64> {
        let (design, units, ScaledRidge { ridge, scale }) = (self.design, &self.design.units, self.penalty);
        match &self.form {
            Form::Spectral(shrinkage) => {
                let squares = shrinkage.pow2();
                units.sums(
                    design.spread(
                        design.outer_diagonal(|rows| &design.basis.rows(rows) * &squares, &design.basis),
                    ),
                )
            }
            // H^2 = H - X Γ^-1 (Γ - X'X) Γ^-1 X', and P^2 = H^2 - P_W.
            Form::Factorised(fronts, inverse) => {
                let mut traces = units.sums(units.diagonal(&self.blocks));
                if ridge > 0.0 {
                    let own = &fronts.tree.elements.units;
                    let lost = inverse.sandwich(&fronts.tree, Middle::Diagonal(&fronts.ridge_weights));
                    for (unit, lost) in own.sums(own.diagonal(&lost)).into_iter().enumerate() {
                        let owner =
                            design.crossing.as_ref().map_or(unit, |crossing| crossing.owners[unit] as usize);
                        traces[owner] -= ridge * scale * lost;
                    }
                }
                traces.into_iter().map(|trace| scale * trace).collect()
            }
        }
    }

    /// For each unit, the trace of its block of P_W D P, given that of P_W D P_W.
    pub fn through_controls(&self, sandwich_traces: &[f64]) -> Vec<f64> {
        let (design, units, blocks) = (self.design, &self.design.units, &self.blocks);
        match &self.form {
            Form::Spectral(shrinkage) => {
                let fitted = design.fit(&[&design.gather(blocks)], &design.basis);
                let (absorbed, others) = (fitted.absorbed * shrinkage, fitted.others * shrinkage);
                let left = design.rows_of(absorbed.view(), others.view());
                units.sums(design.spread(design.outer_diagonal(left, &design.basis)))
            }
            Form::Factorised(fronts, inverse) => {
                let mixed = match &design.crossing {
                    Some(crossing) => {
                        crossing.through_controls(design, &fronts.tree, &inverse.factor, blocks)
                    }
                    None => units.diagonal(&fronts.fresh_inverse(f64::INFINITY).mixed(
                        &fronts.tree,
                        blocks,
                        inverse,
                    )),
                };
                let traces = units.sums(mixed).into_iter().zip(sandwich_traces);
                traces.map(|(mixed, own)| self.penalty.scale * (mixed - own)).collect()
            }
        }
    }

    /// The diagonal blocks of P S P, up to a skew-symmetric part. It is for a factorised design, at a scale of one.
    pub fn sandwich(&self, blocks: &[f64]) -> Vec<f64> {
        let Form::Factorised(fronts, inverse) = &self.form else {
            unreachable!("a spectral design has its basis for that");
        };
        // (H - P_W) S (H - P_W) is H S H - 2 P_W S H + P_W S P_W, up to that part.
        let mixed = fronts.fresh_inverse(f64::INFINITY).mixed(&fronts.tree, blocks, inverse);
        let outer = add_all(inverse.sandwich(&fronts.tree, Middle::Blocks(blocks)), -2.0, &mixed);
        add_all(outer, 1.0, &self.design.control_sandwich(blocks))
    }

    /// The eigenvalues of P, if the design has a basis of the instruments.
    pub fn shrinkage(&self) -> Option<&Array1<f64>> {
        match &self.form {
            Form::Spectral(shrinkage) => Some(shrinkage),
            Form::Factorised(..) => None,
        }
    }
}

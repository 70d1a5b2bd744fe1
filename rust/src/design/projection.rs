//! The ridge projection P on the partialled instruments, times a scale.

use std::sync::Arc;

use ndarray::{Array1, ArrayView2, Axis};
use rayon::prelude::*;

use super::Design;
use super::effects::Fronts;
use crate::linalg::dense::add_all;
use crate::sparse::products::{Inverse, Middle};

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
    design: &'b Design<'a>,
    /// The diagonal blocks of P_W.
    control_leverage: &'b [f64],
    penalty: ScaledRidge,
    form: Form<'a>,
    /// D, the diagonal blocks of P.
    pub blocks: Vec<f64>,
}

impl<'a, 'b> Projection<'a, 'b> {
    /// Apply `work` to P at each penalty. Spectral ones share a pass over U, and the others run side by side.
    pub fn each<T: Send>(
        design: &'b Design<'a>,
        control_leverage: &'b [f64],
        penalties: &[ScaledRidge],
        work: impl Fn(Self) -> T + Sync,
    ) -> Vec<T> {
        let make = |penalty, form, blocks| work(Self { design, control_leverage, penalty, form, blocks });
        if let Some(fronts) = design.joint {
            let one = |&penalty: &ScaledRidge| {
                let inverse = match penalties.len() {
                    1 => fronts.inverse(penalty.ridge),
                    _ => Arc::new(fronts.fresh_inverse(penalty.ridge)),
                };
                let blocks = inverse
                    .leverage
                    .iter()
                    .zip(control_leverage)
                    .map(|(h, w)| penalty.scale * (h - w))
                    .collect();
                make(penalty, Form::Factorised(fronts, inverse), blocks)
            };
            return penalties
                .par_chunks(penalties.len().div_ceil(2))
                .flat_map_iter(|some| some.iter().map(one))
                .collect();
        }
        let shrinkages: Vec<_> = penalties.iter().map(|&penalty| design.shrinkage(penalty)).collect();
        let views: Vec<_> = shrinkages.iter().map(|shrinkage| shrinkage.view()).collect();
        let blocks = design.projection_blocks(ndarray::stack(Axis(0), &views).expect("of one length").view());
        let all = penalties.iter().zip(shrinkages).zip(blocks.rows());
        all.map(|((&penalty, shrinkage), blocks)| {
            make(penalty, Form::Spectral(shrinkage), design.spread(blocks.to_vec()))
        })
        .collect()
    }

    /// The sum of the squared entries of P.
    pub fn squared_norm(&self) -> f64 {
        match &self.form {
            Form::Spectral(shrinkage) => shrinkage.dot(shrinkage),
            Form::Factorised(..) => self.design.units.traces(&self.squared_blocks()).iter().sum(),
        }
    }

    /// The diagonal blocks of P^2.
    pub fn squared_blocks(&self) -> Vec<f64> {
        let (design, ScaledRidge { ridge, scale }) = (self.design, self.penalty);
        match &self.form {
            Form::Spectral(shrinkage) => {
                let squares = shrinkage.pow2().insert_axis(Axis(0));
                design.spread(design.projection_blocks(squares.view()).row(0).to_vec())
            }
            // H^2 = H - X A^-1 (A - X'X) A^-1 X', and P^2 = H^2 - P_W.
            Form::Factorised(fronts, inverse) => {
                let blocks = self.blocks.iter().map(|entry| scale * entry).collect();
                if ridge == 0.0 {
                    return blocks;
                }
                add_all(
                    blocks,
                    -ridge * scale * scale,
                    &inverse.sandwich(&fronts.tree, Middle::Diagonal(&fronts.penalty)),
                )
            }
        }
    }

    /// The diagonal blocks of P_W S P, given those of P_W S P_W.
    pub fn through_controls(&self, blocks: &[f64], control_sandwich: &[f64]) -> Vec<f64> {
        let design = self.design;
        match &self.form {
            Form::Spectral(shrinkage) => {
                let fitted = design.fit(&design.gather(blocks), &design.basis);
                let (absorbed, others) = (fitted.absorbed * shrinkage, fitted.others * shrinkage);
                design.spread(
                    design.outer_blocks(design.rows_of(absorbed.view(), others.view()), &design.basis),
                )
            }
            Form::Factorised(fronts, inverse) => {
                let mixed = fronts.fresh_inverse(f64::INFINITY).mixed(&fronts.tree, blocks, inverse);
                mixed
                    .iter()
                    .zip(control_sandwich)
                    .map(|(mixed, own)| self.penalty.scale * (mixed - own))
                    .collect()
            }
        }
    }

    /// The diagonal blocks of P S P, up to a skew-symmetric part. It is for a factorised design.
    pub fn sandwich(&self, blocks: &[f64]) -> Vec<f64> {
        let Form::Factorised(fronts, inverse) = &self.form else {
            unreachable!("a spectral design has its basis for that");
        };
        let (controls, scale) = (self.design.control_sandwich(blocks), self.penalty.scale);
        let outer = add_all(inverse.sandwich(&fronts.tree, Middle::Blocks(blocks)), -1.0, &controls);
        let through = self.through_controls(blocks, &controls);
        outer.iter().zip(through).map(|(outer, through)| scale * (scale * outer - 2.0 * through)).collect()
    }

    pub fn shrinkage(&self) -> Option<ArrayView2<'_, f64>> {
        match &self.form {
            Form::Spectral(shrinkage) => Some(shrinkage.view().insert_axis(Axis(0))),
            Form::Factorised(..) => None,
        }
    }

    pub fn parts(&self) -> (&'b Design<'a>, &'b [f64]) {
        (self.design, self.control_leverage)
    }
}

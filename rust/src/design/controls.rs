//! Products with the projection on the controls, P_W = P_F + QQ'.
//!
//! F holds the absorbed columns. They may be very many, so nothing of their number squared is formed.
//! Q is an orthonormal basis of what they leave of the other controls.

use std::ops::Range;

use ndarray::{Array2, ArrayView2};

use crate::design::Design;
use crate::linalg::dense::{add_all, par_product};
use crate::linalg::matrices::{Features, ProductMatrix};

/// P_W times a matrix, as F `absorbed` + Q `others`.
pub struct Fitted {
    pub absorbed: Array2<f64>,
    pub others: Array2<f64>,
}

impl<'a> Design<'a> {
    pub fn absorbed_matrix(&self) -> ProductMatrix<'a> {
        ProductMatrix::plain(Features::Sparse(self.absorbed))
    }

    /// P_W S `right`, for an S that is block diagonal over cells.
    pub fn fit(&self, middle: &[f64], right: &ProductMatrix) -> Fitted {
        let [sums, others] = self.sandwiches([&self.absorbed_matrix(), &self.controls], middle, right);
        Fitted { absorbed: self.effects.solve(sums), others }
    }

    /// Gives any rows of F `absorbed` + Q `others`.
    pub fn rows_of<'b>(
        &'b self,
        absorbed: ArrayView2<'b, f64>,
        others: ArrayView2<'b, f64>,
    ) -> impl Fn(Range<usize>) -> Array2<f64> + Sync + 'b {
        let (first, second) = (self.absorbed_matrix().times(absorbed), self.controls.times(others));
        move |rows| match (self.absorbed.n_columns, self.controls.n_columns()) {
            (0, _) => second.rows(rows).into_owned(),
            (_, 0) => first.rows(rows).into_owned(),
            _ => first.rows(rows.clone()).into_owned() + second.rows(rows),
        }
    }

    /// The diagonal blocks of P_W, over rows.
    pub fn control_leverage(&self) -> Vec<f64> {
        let others = self.outer_blocks(|rows| self.controls.rows(rows).into_owned(), &self.controls);
        self.spread(add_all(self.effects.leverage(), 1.0, &others))
    }

    /// The diagonal blocks of P_W S P_W, for a symmetric block-diagonal S. Both are over rows.
    pub fn control_sandwich(&self, by_row: &[f64]) -> Vec<f64> {
        let middle = self.gather(by_row);
        let others = self.symmetric_blocks(&self.fit(&middle, &self.controls));
        self.spread(add_all(self.effects.sandwich(&middle), 1.0, &others))
    }

    /// Blocks with the traces of the diagonal blocks of P_W S P_W S P_W.
    pub fn control_triple(&self, by_row: &[f64]) -> Vec<f64> {
        // With V = P_W S Q = F C + Q G, it is P_F S P_F S P_F, plus (F C)(F C)', plus the terms with Q on the
        // outside: P_W S V Q' and its transpose, less the Q Q'S V Q' that both hold.
        let (middle, absorbed) = (self.gather(by_row), self.absorbed_matrix());
        let once = self.fit(&middle, &self.controls);
        let through_absorbed = absorbed.times(once.absorbed.view());
        let mut twice = self.fit(&middle, &through_absorbed);
        twice.absorbed += &par_product(once.absorbed.view(), once.others.view());
        twice.others += &par_product(once.others.view(), once.others.view());
        let square = self.outer_blocks(|rows| through_absorbed.rows(rows).into_owned(), &through_absorbed);
        let blocks = add_all(self.effects.triple(&middle), 1.0, &square);
        self.spread(add_all(blocks, 1.0, &self.symmetric_blocks(&twice)))
    }

    /// The diagonal blocks of F C Q' + Q C'F' + Q G Q' over cells, for `fitted` = F C + Q G with G symmetric.
    fn symmetric_blocks(&self, fitted: &Fitted) -> Vec<f64> {
        let half = &fitted.others * 0.5;
        self.cells.plus_transpose(
            self.outer_blocks(self.rows_of(fitted.absorbed.view(), half.view()), &self.controls),
        )
    }
}

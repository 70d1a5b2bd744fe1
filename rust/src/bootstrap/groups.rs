//! Sorting the rows so that those with the same features can be summed before the features are touched.

use crate::design::Design;
use crate::design::cells::rounded;
use crate::linalg::lists::Lists;
use crate::linalg::matrices::Csr;

/// Cells with fewer rows than this on average gain from pooling.
const SMALL_CELL: usize = 16;
/// A feature that is in more than one cell in this many is frequent.
const FREQUENT: usize = 5;

/// A row of the data, as one of those that share a cell.
#[derive(Clone, Copy, Default)]
pub struct Member {
    pub row: usize,
    pub unit: usize,
    pub scale: f64,
}

/// The rows of each cell.
pub fn members(design: &Design) -> Lists<Member> {
    let member = move |unit, row| {
        let (cell, scale) = design.cell_of(row);
        (cell, Member { row, unit, scale })
    };
    let of_unit = move |unit| design.units.rows(unit..unit + 1).map(move |row| member(unit, row));
    Lists::grouped(design.absorbed.n_rows(), || design.units.all().flat_map(of_unit))
}

/// Rows whose features are `entries` times their own scale, apart from the direct features.
pub struct Group {
    pub entries: Vec<(usize, f64)>,
    pub members: Vec<Member>,
    /// Which of `RowGroups::direct` occur in the group.
    pub direct: Vec<usize>,
}

/// The features are the absorbed levels, then any others.
pub struct RowGroups {
    pub n_features: usize,
    /// Ordered so that neighbours share features, whose sums then stay in cache.
    pub groups: Vec<Group>,
    /// Frequent features, with their value in each cell. A continuous control would put every row in a group
    /// of its own, so such features are summed row by row instead.
    pub direct: Vec<(usize, Vec<f64>)>,
}

impl RowGroups {
    pub fn new(design: &Design, features: Csr) -> Self {
        let (absorbed, n_cells) = (design.absorbed, design.absorbed.n_rows());
        let n_features = absorbed.n_columns + features.n_columns;
        let entries_of = |cell: usize| {
            let others = features.row(cell).map(move |(column, entry)| (absorbed.n_columns + column, entry));
            absorbed.row(cell).chain(others).filter(|&(_, entry)| entry != 0.0)
        };
        let mut counts = vec![0; n_features];
        if design.n_rows() < SMALL_CELL * n_cells {
            (0..n_cells).flat_map(entries_of).for_each(|(feature, _)| counts[feature] += 1);
        }
        let frequent = (0..n_features).filter(|&feature| FREQUENT * counts[feature] > n_cells);
        let mut direct: Vec<_> = frequent.map(|feature| (feature, vec![0.0; n_cells])).collect();
        let place =
            |direct: &[(usize, Vec<f64>)], feature| direct.binary_search_by_key(&feature, |each| each.0).ok();

        // Each cell's other entries, as ratios to the first of them.
        let mut keyed = Vec::with_capacity(n_cells);
        for cell in 0..n_cells {
            let (mut key, mut first) = (Vec::new(), None);
            for (feature, entry) in entries_of(cell) {
                match place(&direct, feature) {
                    Some(index) => direct[index].1[cell] = entry,
                    None => key.push((feature, rounded(entry / *first.get_or_insert(entry)))),
                }
            }
            keyed.push((key, cell, first.unwrap_or(0.0)));
        }
        keyed.sort_unstable_by(|a, b| (&a.0, a.1).cmp(&(&b.0, b.1)));

        let members = members(design);
        let groups = keyed.chunk_by(|a, b| a.0 == b.0).map(|cells| {
            let scaled = cells.iter().flat_map(|&(_, cell, first)| {
                members.of(cell).iter().map(move |member| Member { scale: member.scale * first, ..*member })
            });
            let occurs = |index: &usize| cells.iter().any(|&(_, cell, _)| direct[*index].1[cell] != 0.0);
            Group {
                entries: cells[0]
                    .0
                    .iter()
                    .map(|&(feature, ratio)| (feature, f64::from_bits(ratio)))
                    .collect(),
                members: scaled.collect(),
                direct: (0..direct.len()).filter(occurs).collect(),
            }
        });
        let groups = groups.filter(|group| !(group.entries.is_empty() && group.direct.is_empty())).collect();
        Self { n_features, groups, direct }
    }
}

//! Interleaved rounds, and the table that holds their figures against a target.

use crate::support::{Result, measure::median, table};

/// One contender's figure in each round.
#[derive(Clone, Default)]
pub struct Figures(Vec<f64>);

impl Figures {
    pub fn extend(&mut self, figure: Option<f64>) {
        self.0.extend(figure);
    }

    pub fn median(&self) -> f64 {
        median(self.0.clone())
    }

    /// The median of each round's ratio. The machine's speed changes less within a round than between two.
    pub fn against(&self, other: &Self) -> f64 {
        median(self.0.iter().zip(&other.0).map(|(own, other)| own / other).collect())
    }

    pub fn cell(&self, decimals: usize) -> String {
        let [lowest, highest] = [f64::min, f64::max].map(|pick| self.0.iter().copied().fold(self.0[0], pick));
        format!("{:.decimals$} ({lowest:.decimals$} to {highest:.decimals$})", self.median())
    }
}

/// The contenders take turns, so that a slow spell of the machine falls on all alike.
pub fn rounds<T>(
    count: usize,
    contenders: &[T],
    mut measure: impl FnMut(&T, usize) -> Result<f64>,
) -> Result<Vec<Figures>> {
    let mut all = vec![Figures::default(); contenders.len()];
    for round in 0..count {
        for (contender, figures) in contenders.iter().zip(&mut all) {
            figures.0.push(measure(contender, round)?);
        }
    }
    Ok(all)
}

#[derive(Clone, Copy)]
pub enum Target {
    AtMost(f64),
    AtLeast(f64),
    Below(f64),
}

impl Target {
    pub fn cells(self, figure: f64) -> [String; 2] {
        let (words, limit, is_met) = match self {
            Self::AtMost(limit) => ("at most", limit, figure <= limit),
            Self::AtLeast(limit) => ("at least", limit, figure >= limit),
            Self::Below(limit) => ("below", limit, figure < limit),
        };
        [format!("{words} {limit:?}"), table::verdict(is_met)]
    }
}

pub fn title(what: &str, rounds: usize) -> String {
    format!("{what}; median of {rounds} rounds (lowest to highest)")
}

pub fn begin(title: &str, contenders: &[&str]) {
    table::begin(title, &[&["Work"], contenders, &["Ratio", "Target", "Result"]].concat());
}

pub fn row(work: &str, cells: impl IntoIterator<Item = String>, ratio: f64, target: Target) {
    table::row([work.to_owned()].into_iter().chain(cells).chain([format!("{ratio:.3}")]).chain(target.cells(ratio)));
}

/// A row whose ratio is of the first contender to the best of the others.
pub fn first_against_rest(work: &str, figures: &[Figures], decimals: usize, target: Target) {
    let worse = if matches!(target, Target::AtLeast(_)) { f64::min } else { f64::max };
    let ratio = figures[1..].iter().map(|other| figures[0].against(other)).fold(f64::NAN, worse);
    row(work, figures.iter().map(|figures| figures.cell(decimals)), ratio, target);
}

//! A table of processes for a terminal.

/// Figures to the right in their columns, and then a text. That comes last, as in `ps`, because
/// nobody knows how wide a terminal will draw it.
pub struct Table<const N: usize>(Vec<([String; N], String)>);

impl<const N: usize> Table<N> {
    pub fn new(titles: [&str; N]) -> Self {
        Self(vec![(titles.map(String::from), "NAME".into())])
    }

    /// Columns for which there is no figure get a dash.
    pub fn add(&mut self, figures: impl IntoIterator<Item = String>, text: &str) {
        let mut figures = figures.into_iter();
        let cells = [(); N].map(|()| figures.next().unwrap_or_else(|| "-".into()));
        self.0.push((cells, crate::trace::printable(text)));
    }

    pub fn text(&self) -> String {
        let width = |column: usize| self.0.iter().map(|it| it.0[column].chars().count()).max();
        let widths: [usize; N] = std::array::from_fn(|column| width(column).unwrap_or(0));
        let mut text = String::new();
        for (cells, last) in &self.0 {
            let cells = cells.iter().zip(widths);
            text.extend(cells.map(|(cell, width)| format!("{cell:>width$}  ")));
            text += &format!("{last}\n");
        }
        text
    }
}

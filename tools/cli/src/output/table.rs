//! A table of text, and its lines on a terminal.

/// A longer name pushes its own row out, and not the whole table.
const MAX_ALIGNED_WIDTH: usize = 48;

pub struct Table {
    pub title: &'static str,
    pub header: &'static [&'static str],
    /// This many columns at the start hold names, and the rest figures.
    pub name_columns: usize,
    pub rows: Vec<Vec<String>>,
    /// Shown in place of no rows.
    pub otherwise: String,
}

pub fn table(
    title: &'static str,
    header: &'static [&'static str],
    rows: impl Iterator<Item = Vec<String>>,
    otherwise: &str,
) -> Table {
    Table { title, header, name_columns: 1, rows: rows.collect(), otherwise: otherwise.into() }
}

impl Table {
    /// The header and the first rows, in aligned columns.
    pub fn lines(&self, most_rows: usize) -> Vec<String> {
        if self.rows.is_empty() {
            return vec![self.otherwise.clone()];
        }
        let header: Vec<_> = self.header.iter().map(|&name| name.into()).collect();
        let rows = || [&header].into_iter().chain(self.rows.iter().take(most_rows));
        let width = |at: usize| {
            let widths = rows().map(|row| row[at].chars().count());
            widths.filter(|&width| width <= MAX_ALIGNED_WIDTH).max().unwrap_or(0)
        };
        let widths: Vec<_> = (0..header.len()).map(width).collect();
        let cell = |(at, cell): (usize, &String)| match at < self.name_columns {
            true => format!("{cell:<0$}", widths[at]),
            false => format!("{cell:>0$}", widths[at]),
        };
        rows().map(|row| row.iter().enumerate().map(cell).collect::<Vec<_>>().join("  ")).collect()
    }
}

/// A title, with its lines indented under it.
pub fn section(title: &str, lines: &[String]) -> String {
    lines.iter().fold(title.into(), |text, line| format!("{text}\n  {}", line.trim_end()))
}

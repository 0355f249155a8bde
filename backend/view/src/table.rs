//! A table of text, and its layout in a terminal.

use drowse_report::Identity;
use drowse_report::text::printable;
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

const BAR_COLUMNS: usize = 12;
/// A longer cell loses its middle, so that one name cannot push the figures off the screen.
const MAX_CELL_COLUMNS: usize = 72;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Content {
    Text,
    Number,
    /// Shows each row's `share`, and takes no cell.
    Bar,
}

pub struct Column {
    /// Safe to print.
    pub heading: String,
    pub content: Content,
}

#[derive(Default)]
pub struct Row {
    /// One for each column, and safe to print.
    pub cells: Vec<String>,
    pub share: f64,
    /// It begins a group of rows.
    pub is_first: bool,
    pub is_highlighted: bool,
    /// The instant of the run that it is about.
    pub at_s: Option<f64>,
    /// Whom it is about.
    pub culprit: Option<Identity>,
}

pub struct Table {
    pub title: String,
    pub columns: Vec<Column>,
    pub rows: Vec<Row>,
    pub notes: Vec<String>,
}

impl Table {
    /// A heading that starts with `>` is for numbers, and `#` stands for a bar.
    pub fn new(title: &str, headings: &[&str]) -> Self {
        let mut table =
            Self { title: title.into(), columns: Vec::new(), rows: Vec::new(), notes: Vec::new() };
        for &heading in headings {
            match heading.strip_prefix('>') {
                Some(heading) => table.column(heading, Content::Number),
                None if heading == "#" => table.column("", Content::Bar),
                None => table.column(heading, Content::Text),
            }
        }
        table
    }

    pub fn column(&mut self, heading: &str, content: Content) {
        self.columns.push(Column { heading: printable(heading), content });
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = String>) -> &mut Row {
        let mut cells = cells.into_iter();
        let cell = |column: &Column| match column.content {
            Content::Bar => String::new(),
            _ => printable(&cells.next().unwrap_or_default()),
        };
        self.rows.push_mut(Row { cells: self.columns.iter().map(cell).collect(), ..Row::default() })
    }

    pub fn note(&mut self, text: &str) {
        self.notes.push(printable(text));
    }

    /// Drops the columns with these headings, one after another, until the text is at most `width` wide.
    /// If that is not enough, the last column's cells lose their middles.
    pub fn narrowed(mut self, width: usize, spare: &[&str]) -> Self {
        let notes = std::mem::take(&mut self.notes);
        for heading in spare {
            let is_too_wide = self.width() > width;
            if let Some(index) =
                self.columns.iter().position(|column| is_too_wide && column.heading == *heading)
            {
                self.columns.remove(index);
                self.rows.iter_mut().for_each(|row| drop(row.cells.remove(index)));
            }
        }
        let excess = self.width().saturating_sub(width);
        let last = self
            .used_columns()
            .pop()
            .filter(|&last| excess > 0 && self.columns[last].content == Content::Text);
        if let Some(last) = last {
            let widest = self.rows.iter().map(|row| row.cells[last].width()).max().unwrap_or(0);
            let room = widest.min(MAX_CELL_COLUMNS).saturating_sub(excess);
            self.rows.iter_mut().for_each(|row| row.cells[last] = shorten(&row.cells[last], room));
        }
        Self { notes, ..self }
    }

    /// In columns of a terminal.
    pub fn width(&self) -> usize {
        self.text().lines().map(str::width).max().unwrap_or(0)
    }

    /// The columns that have something in them.
    pub fn used_columns(&self) -> Vec<usize> {
        let is_used = |&index: &usize| {
            self.columns[index].content == Content::Bar
                || self.rows.iter().any(|row| !row.cells[index].is_empty())
        };
        (0..self.columns.len()).filter(is_used).collect()
    }

    /// Nothing for a table without rows.
    pub fn text(&self) -> String {
        if self.rows.is_empty() {
            return String::new();
        }
        let used = self.used_columns();
        let cell = |row: &Row, index: usize| match self.columns[index].content {
            Content::Bar => bar(row.share, BAR_COLUMNS),
            _ => shorten(&row.cells[index], MAX_CELL_COLUMNS),
        };
        let headings =
            used.iter().map(|&index| shorten(&self.columns[index].heading, MAX_CELL_COLUMNS));
        let mut lines: Vec<Vec<String>> = vec![headings.collect()];
        for (number, row) in self.rows.iter().enumerate() {
            if row.is_first && number > 0 {
                lines.push(Vec::new());
            }
            lines.push(used.iter().map(|&index| cell(row, index)).collect());
        }
        let width = |column| {
            lines.iter().filter_map(|line| line.get(column)).map(|cell: &String| cell.width()).max()
        };
        let widths: Vec<_> = (0..used.len()).filter_map(width).collect();
        let mut text =
            if self.title.is_empty() { String::new() } else { format!("{}\n", self.title) };
        let has_headings = lines[0].iter().any(|heading| !heading.is_empty());
        for line in &lines[usize::from(!has_headings)..] {
            let mut laid_out = String::new();
            for ((cell, &width), &index) in line.iter().zip(&widths).zip(&used) {
                let gap = " ".repeat(width - cell.width());
                let is_number = self.columns[index].content == Content::Number;
                laid_out.extend(if is_number { ["  ", &gap, cell] } else { ["  ", cell, &gap] });
            }
            text.extend([laid_out.trim_end(), "\n"]);
        }
        self.notes.iter().for_each(|note| text.extend(["  ", note, "\n"]));
        text
    }
}

/// `share` of `columns`, drawn to an eighth of a column.
pub fn bar(share: f64, columns: usize) -> String {
    let eighths = (share.clamp(0.0, 1.0) * (columns * 8) as f64).round() as usize;
    "█".repeat(eighths / 8) + ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"][eighths % 8]
}

/// `text` without its middle, if it is wider than `columns`.
pub fn shorten(text: &str, columns: usize) -> String {
    fn fitting(chars: impl Iterator<Item = char>, mut room: usize) -> usize {
        let fits =
            |c: &char| room.checked_sub(c.width().unwrap_or(1)).map(|left| room = left).is_some();
        chars.take_while(fits).map(char::len_utf8).sum()
    }
    if text.width() <= columns {
        return text.into();
    }
    // The end of a path says more than its start.
    let head = fitting(text.chars(), columns / 3);
    let tail = fitting(text[head..].chars().rev(), (columns - columns / 3).saturating_sub(1));
    format!("{}…{}", &text[..head], &text[text.len() - tail..])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wide_characters_keep_columns_in_line_and_empty_columns_go() {
        let mut table = Table::new("T", &["Name", "Unused", ">J"]);
        table.row(["備份", "", "1"].map(String::from));
        table.row(["a", "", "100"].map(String::from));
        assert_eq!(table.text(), "T\n  Name    J\n  備份    1\n  a     100\n");
    }

    #[test]
    fn a_long_name_keeps_both_its_ends() {
        assert_eq!(shorten("/var/log/備份/today.log", 11), "/va…day.log");
    }
}

//! The options for reading CSV and TSV.

use crate::formats::rows::Dialect;

#[derive(clap::Args)]
#[command(next_help_heading = "Tables")]
pub struct TableOptions {
    /// What separates the cells, like ';' or tab [default: detected]
    #[arg(long, value_name = "CHARACTER", value_parser = parse_delimiter)]
    delimiter: Option<char>,
    /// There is a header, though the columns are chosen by number
    #[arg(long)]
    header: bool,
    /// The first row is data
    #[arg(long, conflicts_with = "header")]
    no_header: bool,
    /// Quotes are content, as in the TSV that databases write
    #[arg(long)]
    no_quotes: bool,
}

impl TableOptions {
    pub fn are_given(&self) -> bool {
        self.delimiter.is_some() || self.header || self.no_header || self.no_quotes
    }

    pub fn dialect(&self, is_tsv: bool) -> Dialect {
        Dialect {
            delimiter: self.delimiter.or(is_tsv.then_some('\t')),
            has_header: (self.header || self.no_header).then_some(self.header),
            lacks_quoting: self.no_quotes,
        }
    }
}

fn parse_delimiter(text: &str) -> Result<char, &'static str> {
    match text {
        "tab" | r"\t" => Ok('\t'),
        "\"" | "\n" | "\r" => Err("that cannot separate cells"),
        _ => text.parse().map_err(|_| "give one character, or `tab`"),
    }
}

//! Named figures, listed once and shown as a table, as JSON or as Prometheus text.

use std::io::{self, Write};

use serde_json::Value;

use crate::units;

pub struct Figure {
    name: &'static str,
    kind: Kind,
    value: Value,
    help: &'static str,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Goes up and down, or is a word. A word that is absent is null.
    Level,
    Bytes,
    /// Only goes up, until it is reset.
    Total,
}

impl Kind {
    pub fn of(self, name: &'static str, value: impl Into<Value>) -> Figure {
        Figure { name, kind: self, value: value.into(), help: "" }
    }
}

impl Figure {
    /// Sets the description that Prometheus shows.
    pub fn help(self, help: &'static str) -> Self {
        Self { help, ..self }
    }
}

pub fn write_table(output: &mut impl Write, figures: &[Figure]) -> io::Result<()> {
    let width = figures.iter().map(|figure| figure.name.len()).max().unwrap_or(0);
    for Figure { name, kind, value, .. } in figures {
        let shown = match (value, value.as_u64(), value.as_f64()) {
            (Value::String(word), ..) => word.clone(),
            (Value::Null, ..) => "none".to_owned(),
            (Value::Bool(yes), ..) => if *yes { "yes" } else { "no" }.to_owned(),
            (_, Some(bytes), _) if *kind == Kind::Bytes => units::show_bytes(bytes),
            (_, None, Some(ratio)) => format!("{ratio:.3}"),
            _ => value.to_string(),
        };
        writeln!(output, "{:width$}  {shown}", name.replace('_', " "))?;
    }
    Ok(())
}

pub fn to_json(figures: &[Figure]) -> Value {
    figures.iter().map(|figure| (figure.name, figure.value.clone())).collect()
}

/// Each sample is labelled with `file`, so that the output for several caches can be served as one.
pub fn write_prometheus(output: &mut impl Write, figures: &[Figure], file: &str) -> io::Result<()> {
    let file = file.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
    for Figure { name, kind, value, help } in figures.iter().filter(|it| !it.value.is_null()) {
        let (suffix, metric_type) = match kind {
            Kind::Total => ("_total", "counter"),
            Kind::Bytes if !name.ends_with("_bytes") => ("_bytes", "gauge"),
            Kind::Level if value.is_string() => ("_info", "gauge"),
            _ => ("", "gauge"),
        };
        let metric = format!("ringcache_{name}{suffix}");
        writeln!(output, "# HELP {metric} {help}\n# TYPE {metric} {metric_type}")?;
        match value {
            Value::String(word) => {
                writeln!(output, "{metric}{{file=\"{file}\",{name}=\"{word}\"}} 1")?
            }
            number => writeln!(output, "{metric}{{file=\"{file}\"}} {number}")?,
        }
    }
    Ok(())
}

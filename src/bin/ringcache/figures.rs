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

/// Each sample is labelled with its file's name. Every file has the same figures, in one order.
pub fn write_prometheus(
    output: &mut impl Write,
    files: &[(String, Vec<Figure>)],
) -> io::Result<()> {
    let quoted = |text: &str| text.replace('\\', r"\\").replace('"', "\\\"");
    for (index, Figure { name, kind, help, .. }) in
        files.iter().take(1).flat_map(|it| &it.1).enumerate()
    {
        let samples = files.iter().map(|(file, figures)| (quoted(file), &figures[index].value));
        let samples = Vec::from_iter(samples.filter(|(_, value)| !value.is_null()));
        let (suffix, metric_type) = match (kind, samples.first()) {
            (_, None) => continue,
            (Kind::Total, _) => ("_total", "counter"),
            (Kind::Bytes, _) if !name.ends_with("_bytes") => ("_bytes", "gauge"),
            (Kind::Level, Some((_, Value::String(_)))) => ("_info", "gauge"),
            _ => ("", "gauge"),
        };
        let metric = format!("ringcache_{name}{suffix}");
        writeln!(output, "# HELP {metric} {help}\n# TYPE {metric} {metric_type}")?;
        for (file, value) in samples {
            match value {
                Value::String(word) => {
                    writeln!(output, "{metric}{{file=\"{file}\",{name}=\"{}\"}} 1", quoted(word))?
                }
                number => writeln!(output, "{metric}{{file=\"{file}\"}} {number}")?,
            }
        }
    }
    Ok(())
}

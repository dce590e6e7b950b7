//! Keeps passwords, query strings and header values out of messages.
//!
//! The library does that for the URLs that it opens. This covers the rest: a URL with a mistyped
//! scheme, one given where a name belongs, and arguments that clap quotes back.

use std::sync::LazyLock;

use clap::error::ErrorKind;

struct Secrets {
    /// Parts of the arguments, each with what is shown in its place; the longest first.
    parts: Vec<(String, String)>,
    has_header: bool,
}

static SECRETS: LazyLock<Secrets> =
    LazyLock::new(|| Secrets::among(std::env::args_os().skip(1).map(|argument| argument.to_string_lossy().into())));

pub fn hide(message: &str) -> String {
    SECRETS.hide(message)
}

pub fn hide_in_usage(usage: &clap::Error) -> String {
    let text = usage.render().to_string();
    // A header that was not quoted falls apart, and its token becomes a stray argument.
    if SECRETS.has_header && usage.kind() == ErrorKind::UnknownArgument && !text.contains("argument '--") {
        return "error: there is an argument too many; a header needs quotes, as in --header 'Name: value'".to_owned();
    }
    hide(&text)
}

impl Secrets {
    fn among(arguments: impl Iterator<Item = String>) -> Self {
        let (mut parts, mut has_header, mut header_follows) = (Vec::new(), false, false);
        for argument in arguments {
            let attached = argument.strip_prefix("--header=").or_else(|| argument.strip_prefix("-H"));
            let header = if header_follows { Some(&*argument) } else { attached };
            has_header |= header.is_some();
            if let Some(header) = header
                && let Some((name, value)) = header.split_once(':')
                && !value.trim().is_empty()
            {
                parts.push((header.to_owned(), format!("{name}: ...")));
            }
            if let Some((_, address)) = argument.split_once(":/") {
                let (place, query) = address.split_at(address.find('?').unwrap_or(address.len()));
                if query.len() > 1 {
                    parts.push((query.to_owned(), "?...".to_owned()));
                }
                let authority = place.trim_start_matches('/').split('/').next().unwrap_or_default();
                parts.extend(authority.rfind('@').map(|at| (authority[..=at].to_owned(), "...@".to_owned())));
            }
            header_follows = matches!(&*argument, "--header" | "-H");
        }
        // A message may show an argument escaped, or as a name, in which slashes are tidied.
        for (part, shown) in parts.clone() {
            parts.push((deltapack::escape(part.as_bytes()).to_string(), shown.clone()));
            parts.extend(deltapack::Name::new(&part).ok().map(|name| (name.to_string(), shown)));
        }
        parts.sort_by_key(|(part, _)| std::cmp::Reverse(part.len()));
        parts.dedup();
        Self { parts, has_header }
    }

    fn hide(&self, message: &str) -> String {
        self.parts.iter().fold(message.to_owned(), |message, (part, shown)| message.replace(part, shown))
    }
}

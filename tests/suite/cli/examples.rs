//! Runs the examples in README.md and docs/*.md.
//!
//! Each page has a scratch directory with a copy of `fixtures/`, which its blocks share, in order.
//!
//! - A `console` block is run. Its commands start with `$ `, and must succeed unless they end in
//!   `# exits N`. Lines after a command are what it prints on both streams; with none, anything goes.
//!   `...` stands for any text, or alone on a line for any lines. Spacing, and figures that are sizes,
//!   shares or times, are not compared.
//! - An `sh` block is run if it mentions `fixtures/`.
//! - `cargo run … --` and `target/release/deltapack` stand for the binary under test. Other uses of
//!   cargo, `git clone`, `cd`, and commands that hold a URL are not run.
//! - Of all that is not run, the arguments of each `deltapack` command are checked.

use crate::harness::{Sandbox, checkout};

struct Example {
    command: String,
    output: Vec<String>,
    is_run: bool,
}

fn examples(page: &str) -> Vec<Example> {
    let (mut lines, mut examples) = (page.lines().map(str::trim), Vec::<Example>::new());
    while let Some(fence) = lines.find(|line| line.starts_with("```")) {
        let block =
            lines.by_ref().take_while(|line| *line != "```").collect::<Vec<_>>().join("\n").replace("\\\n", " ");
        let is_console = fence == "```console";
        for line in block.lines().filter(|_| is_console || fence == "```sh") {
            let Some(command) = line.strip_prefix("$ ").or((!is_console).then_some(line)) else {
                examples.last_mut().expect("a console block starts with a command").output.push(line.to_owned());
                continue;
            };
            let command = match command.split_once(" -- ").filter(|_| command.starts_with("cargo run")) {
                Some((_, arguments)) => format!("deltapack {arguments}"),
                None => command.replace("./target/release/", "").replace("target/release/", ""),
            };
            let is_local = !command.contains("://")
                && !["cargo ", "git clone ", "cd "].iter().any(|start| command.starts_with(start));
            let is_run = is_local && (is_console || block.contains("fixtures/"));
            examples.push(Example { command, output: Vec::new(), is_run });
        }
    }
    examples
}

/// The line with single spaces, and with `#` for each size, share and time.
fn blurred(line: &str) -> String {
    let mut words: Vec<&str> = Vec::new();
    for word in line.split_whitespace() {
        let is_figure = |word: &str| word.trim_start_matches(['(', '<']).starts_with(|c: char| c.is_ascii_digit());
        let is_unit = ["B", "kB", "MB", "GB", "bytes", "s"].contains(&word.trim_end_matches([',', ')', ';']));
        if is_unit && words.pop_if(|last| is_figure(last)).is_some() || is_figure(word) && word.contains('%') {
            words.push("#");
        } else if !word.starts_with('#') {
            words.push(word);
        }
    }
    words.join(" ")
}

fn line_matches(pattern: &str, line: &str) -> bool {
    let Some((start, rest)) = pattern.split_once("...") else { return pattern == line };
    line.strip_prefix(start)
        .is_some_and(|line| (0..=line.len()).any(|at| line.get(at..).is_some_and(|end| line_matches(rest, end))))
}

fn output_matches(patterns: &[String], lines: &[String]) -> bool {
    match (patterns, lines) {
        ([any, rest @ ..], _) if any == "..." => (0..=lines.len()).any(|at| output_matches(rest, &lines[at..])),
        ([pattern, rest @ ..], [line, others @ ..]) => {
            line_matches(&blurred(pattern), &blurred(line)) && output_matches(rest, others)
        }
        _ => patterns.is_empty() && lines.is_empty(),
    }
}

/// The words of each command in a line of shell, up to a redirection or a comment.
fn commands_in(line: &str) -> Vec<Vec<String>> {
    let (mut commands, mut quote) = (vec![vec![String::new()]], None);
    for c in line.chars() {
        let words = commands.last_mut().unwrap();
        match (quote, c) {
            (None, '\'' | '"') => quote = Some(c),
            (Some(open), _) if open == c => quote = None,
            (None, '#') => break,
            (None, '|' | '&' | ';' | '<' | '>' | '(' | ')') => commands.push(vec![String::new()]),
            (None, ' ') => words.push(String::new()),
            _ => words.last_mut().unwrap().push(c),
        }
    }
    commands.iter_mut().for_each(|words| words.retain(|word| !word.is_empty()));
    commands
}

/// A final `--help` has every argument before it parsed, and nothing done.
#[track_caller]
pub(super) fn check_arguments(dir: &Sandbox, line: &str) {
    for words in commands_in(line).iter().filter(|words| words.first().is_some_and(|first| first == "deltapack")) {
        dir.run("").args(words[1..].iter().take_while(|word| *word != "--")).arg("--help").ok();
    }
}

#[test]
fn the_examples_in_the_docs_work() {
    let docs = checkout("docs").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let pages = checkout("").read_dir().unwrap().map(|entry| entry.unwrap().path()).chain(docs);
    let mut run_count = 0;
    for page in pages.filter(|page| page.extension().is_some_and(|extension| extension == "md")) {
        let dir = Sandbox::new();
        dir.copy(checkout("fixtures"), "fixtures");
        for Example { command, output, is_run } in examples(&std::fs::read_to_string(&page).unwrap()) {
            if !is_run {
                check_arguments(&dir, &command);
                continue;
            }
            let code = command.split_once("# exits ").map_or(0, |(_, code)| code.trim().parse().unwrap());
            let run = dir.shell(&format!("exec 2>&1; {command}")).exits(code);
            let complaint = format!("{page:?} shows this output:\n{}", output.join("\n"));
            run.check(output.is_empty() || output_matches(&output, &run.lines()), &complaint);
            run_count += 1;
        }
    }
    assert!(run_count >= 20, "only {run_count} examples were found");
}

#[test]
fn shown_output_may_differ_in_figures_but_not_in_words() {
    let matches = |shown: &str, printed: &str| {
        let lines = |text: &str| text.lines().map(str::to_owned).collect::<Vec<_>>();
        output_matches(&lines(shown), &lines(printed))
    };
    assert!(matches("2 files,  9 B (1%) in 0.1 s\n...\nid ...", "2 files, 1.2 kB (30%) in 2.0 s\na\nb\nid 12"));
    assert!(!matches("2 files", "3 files") && !matches("a", "a\nb") && !matches("...\na ... c", "a b d"));
}

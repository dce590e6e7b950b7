//! Help, mistakes in the arguments, and what is made from their definitions.

use crate::harness::{Sandbox, checkout, need};

fn commands(dir: &Sandbox) -> Vec<(String, String)> {
    let lines = dir.run("--help").ok().lines().into_iter();
    let rows = lines.skip_while(|line| line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let rows =
        rows.filter_map(|row| row.trim().split_once(' ').map(|(name, about)| (name.into(), about.trim().into())));
    rows.filter(|(name, _)| name != "help").collect()
}

#[test]
fn each_command_has_its_own_help_with_an_example() {
    let dir = Sandbox::new();
    let commands = commands(&dir);
    assert!(commands.len() >= 9);
    for (name, about) in commands {
        let help = dir.run(&name).arg("--help").ok().says_nothing().shows("Example").shows("--quiet");
        help.check(help.text().starts_with(&about), "a doc comment on a struct of arguments hides the summary");
        let examples = help.text().split_once("Example").unwrap().1.to_owned();
        help.check(examples.contains(&format!("deltapack {name} ")), "the example should use the command");
        examples.lines().for_each(|example| super::examples::check_arguments(&dir, example));
    }
}

#[test]
fn the_reference_has_every_command_and_option() {
    let (dir, reference) = (Sandbox::new(), std::fs::read_to_string(checkout("docs/commands.md")).unwrap());
    for (name, _) in commands(&dir) {
        assert!(reference.contains(&format!("deltapack {name} ")), "{name}");
        for line in dir.run(&name).arg("--help").ok().lines().iter().filter(|line| line.trim().starts_with('-')) {
            let option = line.split_whitespace().take(2).find(|word| word.starts_with("--"));
            assert!(option.is_none_or(|option| reference.contains(option)), "{name}: {line}");
        }
    }
}

#[test]
fn mistakes_in_the_arguments_exit_with_2() {
    let dir = Sandbox::new();
    dir.run("").exits(2).says("Usage").prints("");
    dir.run("lst x").exits(2).says("'list'");
    dir.run("get x").exits(2).says("NAME");
    dir.run("get x a --range 9-1").exits(2).says("ends before it starts");
    dir.run("get x --hash xyz").exits(2).says("hex digits");
    dir.run("get x ../a").exits(2).says("climbs out");
    dir.run("list x").arg("--\x1b[2J").exits(2).never_says("\x1b");
    dir.run("--version").ok().prints(format!("deltapack {}\n", env!("CARGO_PKG_VERSION")));
}

#[test]
fn secrets_stay_out_of_messages_wherever_they_are_put() {
    let dir = Sandbox::new();
    dir.mkdir("tree");
    // None of these is opened as a URL: each is mistyped or in the wrong place.
    let url = "https://me:SECRET@127.0.0.1/p.dpk?sig=SECRET//x";
    for line in ["URL", "verify tree URL", "get tree URL", "get tree --hash URL", "get tree a --range=URL", "list xURL"]
    {
        let outcome = dir.run(&line.replace("URL", url)).finish().never_says("SECRET").says("p.dpk");
        outcome.check(!outcome.status.success(), "it should fail");
    }
    dir.run("index tree -o").arg(url).exits(2).never_says("SECRET");
    for line in [
        "list tree --header SECRET",
        "verify tree --header Authorization: Bearer SECRET",
        "verify tree --header Authorization:Bearer SECRET",
        "list --header Authorization: SECRET",
        "list tree --heder=Authorization:SECRET",
        "--header Authorization:SECRET list tree",
        "man -H Authorization:SECRET",
    ] {
        dir.run(line).exits(2).never_says("SECRET");
    }
}

#[test]
fn completions_know_the_commands_and_their_options() {
    let dir = Sandbox::new();
    for shell in ["bash", "zsh", "fish", "elvish", "powershell"] {
        dir.run("completions").arg(shell).ok().shows("extract").shows("same-owner");
    }
    let complete = "COMP_WORDS=(deltapack extract --sal); COMP_CWORD=2; _deltapack deltapack --sal extract";
    dir.shell(&format!("source <(deltapack completions bash); {complete}; echo $COMPREPLY")).ok().prints("--salvage\n");
}

#[test]
fn there_is_a_manual_page_for_each_command() {
    let dir = Sandbox::new();
    dir.run("man -C pages").ok();
    for (name, _) in commands(&dir) {
        dir.run("man").arg(&name).ok().prints(dir.read(format!("pages/deltapack-{name}.1")));
    }
    dir.run("man nothing").exits(2).says("no command nothing");
    if need("man") {
        dir.shell("deltapack man | man --warnings -l -").ok().says_nothing().shows("Exit codes");
        dir.shell("deltapack man get | man --warnings -l -").ok().says_nothing().shows("--range");
    }
}

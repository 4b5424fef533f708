//! `node://NODE/skills/NAME`, which is how an agent names a skill's folder.

use chela_host::Home;
use chela_protocol::methods::NodeSkill;

use crate::CommandError;
use crate::excerpt::excerpt;

/// Puts the skill's folder in place of such a `cwd`, and leaves any other as it is. The command
/// is then judged like any other that runs there.
pub(crate) fn resolve_cwd(
    cwd: &mut Option<String>,
    node_id: Option<&str>,
    home: &Home,
) -> Result<(), CommandError> {
    let Some(locator) = cwd.as_deref().and_then(|cwd| cwd.strip_prefix("node://")) else {
        return Ok(());
    };
    let wrong = |why: &str| {
        CommandError::invalid_request(format!("the cwd node://{} {why}", excerpt(locator)))
    };
    let mut steps = locator.trim_end_matches('/').split('/');
    let (Some(node), Some("skills"), Some(name)) = (steps.next(), steps.next(), steps.next())
    else {
        return Err(wrong("is not of the form node://NODE/skills/NAME"));
    };
    if Some(node) != node_id {
        return Err(wrong(
            "does not have this node's id; put that in place of a name, or if it means another node, run the command there",
        ));
    }
    if !NodeSkill::is_valid_name(name) {
        return Err(wrong("does not name a skill"));
    }
    let mut folder = super::folder(home).join(name);
    for step in steps {
        if matches!(step, "" | "." | "..") || step.contains(['\\', ':']) {
            return Err(wrong("may only go on with the names of folders inside the skill"));
        }
        folder.push(step);
    }
    *cwd = Some(folder.to_string_lossy().into_owned());
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_this_nodes_skills_are_resolved() {
        let home = Home::at("/home");
        let resolved = |cwd: &str| {
            let mut cwd = Some(cwd.to_owned());
            resolve_cwd(&mut cwd, Some("me"), &home).ok().and(cwd).map(std::path::PathBuf::from)
        };
        let greet = super::super::folder(&home).join("greet");
        assert_eq!(resolved("/tmp"), Some("/tmp".into()));
        assert_eq!(resolved("node://me/skills/greet/"), Some(greet.clone()));
        assert_eq!(resolved("node://me/skills/greet/bin"), Some(greet.join("bin")));
        for rest in [
            "",
            "me",
            "me/skills",
            "you/skills/greet",
            "me/audit/greet",
            "me/skills/..",
            "me/skills//etc",
            "me/skills/greet/../..",
            r"me/skills/greet/..\..",
            "me/skills/greet/C:",
        ] {
            assert_eq!(resolved(&format!("node://{rest}")), None, "{rest}");
        }
    }
}

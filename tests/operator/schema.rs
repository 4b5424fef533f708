use chela_testkit::chela;

#[tokio::test]
async fn the_committed_outputs_are_fresh() {
    let install = chela!();
    install.run(&["schema", "write", "out"]).await.success();
    for (form, name) in [("json", "protocol.schema.json"), ("swift", "GatewayModels.swift")] {
        let printed = install.run(&["schema", form]).await.success();
        let read = |folder: std::path::PathBuf| std::fs::read_to_string(folder.join(name)).ok();
        assert!(read(install.scratch().join("out")).as_ref() == Some(&printed));
        assert!(
            read(concat!(env!("CARGO_MANIFEST_DIR"), "/schema").into()) == Some(printed),
            "schema/{name} is stale; run `cargo run -- schema write schema` and commit the result"
        );
    }
}

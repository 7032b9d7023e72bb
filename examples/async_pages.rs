//! A hundred tasks want one slow page, and it is rendered once.
//!
//! Run it in two terminals at once: the processes share the one rendering too.

use std::time::Duration;

use ringcache::Cache;

#[derive(serde::Serialize, serde::Deserialize)]
struct Page {
    title: String,
    rendered_by: u32,
}

async fn render(path: &str) -> Page {
    println!("rendering {path}");
    tokio::time::sleep(Duration::from_secs(1)).await;
    Page { title: format!("The page at {path}"), rendered_by: std::process::id() }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let path = std::env::temp_dir().join("ringcache-pages.cache");
    let cache = Cache::options().open_or_create(path)?;
    let pages = cache.typed::<String, Page>().expiry(Duration::from_secs(5));

    let mut requests = tokio::task::JoinSet::new();
    for pages in std::iter::repeat_n(pages, 100) {
        requests.spawn(async move { pages.get_or_insert_async("/", render("/")).await });
    }
    let pages = requests.join_all().await.into_iter().collect::<Result<Vec<_>, _>>()?;
    let Page { title, rendered_by } = &pages[0];
    println!("{} requests got {title:?}, from process {rendered_by}", pages.len());
    Ok(())
}

// The pages work without this. It makes the list follow the search box as you type, and copies a page's link.
document.querySelector("[data-live]")?.addEventListener("input", ({ target: box }) => {
  const text = box.value;
  setTimeout(async () => {
    if (box.value !== text) return;
    const address = `/?${new URLSearchParams(new FormData(box.form))}`;
    const page = new DOMParser().parseFromString(await (await fetch(address)).text(), "text/html");
    if (box.value !== text) return;
    const list = page.querySelector("#list");
    if (!list) return location.assign(address);
    document.querySelector("#list").replaceWith(list);
    history.replaceState(null, "", address);
  }, 120);
});

document.querySelector("[data-copy]")?.addEventListener("click", async ({ target: button }) => {
  await navigator.clipboard.writeText(location.origin + button.dataset.copy);
  button.textContent = "Copied";
});

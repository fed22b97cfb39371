// The pages work without this. It makes the list follow the search box as you type, and copies a page's link.
const STOPPED = "The server does not answer. Start it again with “nightcast explore”, and open the address that it prints.";

document.querySelector("[data-live]")?.addEventListener("input", ({ target: box }) => {
  const text = box.value;
  setTimeout(async () => {
    if (box.value !== text) return;
    const address = `/?${new URLSearchParams(new FormData(box.form))}`;
    const answer = await fetch(address).then(response => response.text()).catch(() => null);
    if (box.value !== text) return;
    if (answer === null) return document.querySelector("main").replaceChildren(element("p", "notice", STOPPED));
    const page = new DOMParser().parseFromString(answer, "text/html");
    if (!page.querySelector("#list")) return location.assign(address);
    // The rows may be those of a newer run, so all that names the run goes with them.
    for (const part of ["#notices", "#origin", "main", "footer"]) document.querySelector(part).replaceWith(page.querySelector(part));
    history.replaceState(null, "", address);
  }, 120);
});

document.querySelector("[data-copy]")?.addEventListener("click", async ({ target: button }) => {
  await navigator.clipboard.writeText(location.origin + button.dataset.copy);
  button.textContent = "Copied";
});

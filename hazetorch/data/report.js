const images = document.getElementById("images");

images.addEventListener("input", (event) => {
  event.target.parentElement.style.setProperty("--split", `${event.target.value}%`);
});

document.getElementById("sort").addEventListener("change", (event) => {
  const [key, sign] = event.target.value.split(" ");
  const value = (figure) => Number(figure.dataset[key]) * Number(sign);
  images.append(...[...images.children].sort((a, b) => value(a) - value(b)));
});

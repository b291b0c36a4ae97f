import { post } from "./requests.js";

const [form] = document.forms;
form.onsubmit = (event) => {
  event.preventDefault();
  post("login", { password: form.password.value }).then(
    () => location.reload(),
    ({ message }) => {
      form.querySelector(".error").textContent = message;
      form.password.select();
    },
  );
};

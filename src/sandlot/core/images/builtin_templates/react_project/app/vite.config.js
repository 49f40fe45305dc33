import react from "@vitejs/plugin-react";
import { defineConfig } from "vite";

export default defineConfig({
  plugins: [react()],
  server: { port: 3000, strictPort: true }, // the preview's port
  test: { environment: "happy-dom", globals: true },
});

import { useState } from "react";

export default function App() {
  const [clicks, setClicks] = useState(0);
  return (
    <main>
      <h1>Your app is running</h1>
      <p>
        Edit <code>src/App.jsx</code>, and this page updates.
      </p>
      <button onClick={() => setClicks(clicks + 1)}>Clicks: {clicks}</button>
    </main>
  );
}
